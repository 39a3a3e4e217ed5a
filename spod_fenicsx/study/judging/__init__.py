"""The rig on plants that it was not designed on: the check of the mesh, the verdict and the challenge."""
