"""`python -m spod_fenicsx` is the `spod` command."""

from spod_fenicsx.cli import main

if __name__ == "__main__":
    main()
