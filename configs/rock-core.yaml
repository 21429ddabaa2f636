# The geometry of the paper's rock scan, at full size. The measured frames are not included:
# `gbc simulate` scans a phantom in their place, which takes 50 GB as float32.
version: 1

projections:
  path: rock-core-projections.h5

geometry:
  source_to_axis: 17.5 mm
  source_to_detector: 450.5 mm
  detector:
    shape: [1456, 1458]
    pixel_size: 0.278 mm  # the paper prints 2.78 mm, but its detector is 405 mm wide
  trajectory:
    kind: helix
    views: 5930
    angle_step: 0.0496 rad
    height_step: 8.26 um

volume:
  shape: [2565, 1305, 1305]
  voxel_size: 11.1 um

reconstruction:
  window:
    horizontal_edge: 0.10 rad
    vertical_edge: 0.10 rad

output:
  path: rock-core-tomogram.h5
