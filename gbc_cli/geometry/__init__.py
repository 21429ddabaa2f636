"""Where sources, pixels and voxels are. Lengths are in millimetres and angles in radians."""
