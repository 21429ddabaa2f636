# The paper's simulation at full size, with a source radius of 100 mm.
# Its 64000 views take 945 GB as float32. For fewer: --set geometry.trajectory.views=1000
#
#   gbc simulate paper.yaml
#   gbc reconstruct paper.yaml
#   gbc evaluate paper.yaml
version: 1

projections:
  path: paper-projections.h5

geometry:
  source_to_axis: 100 mm
  source_to_detector: 243 mm
  detector:
    shape: [1921, 1921]
    pixel_size: 0.25299 mm
  trajectory:
    kind: low_discrepancy
    height: 384 mm
    views: 64000

simulation:
  phantom:
    unit_length: 71.4 mm

volume:
  shape: [819, 819, 819]
  voxel_size: 0.17839 mm

# The paper's choices, in place of the defaults.
reconstruction:
  view_areas: equal
  window:
    horizontal_edge: 0.05 rad
    vertical_edge: 0.10 rad
  low_pad:
    coarsening: 9
    padding: 1.2
    reach: 6
    coarse_corners: false
  dc: paper

output:
  path: paper-tomogram.h5
