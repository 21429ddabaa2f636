"""What the layouts in HDF5 share: files, stacks of frames, and the small fields around them."""
