"""The experiments of demos/paper.py."""
