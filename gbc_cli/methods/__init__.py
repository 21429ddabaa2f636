"""Each method turns a stream of views into a box of voxels."""
