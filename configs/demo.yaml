# For a laptop: the Shepp-Logan phantom at 128 voxels a side, from 0.6 GB of projections.
#
#   gbc simulate demo.yaml
#   gbc reconstruct demo.yaml
#   gbc evaluate demo.yaml
version: 1

projections:
  path: demo-projections.h5

geometry:
  source_to_axis: 100 mm
  source_to_detector: 243 mm
  detector:
    shape: [300, 300]
    pixel_size: 1.62 mm
  trajectory:
    kind: low_discrepancy
    height: 384 mm
    views: 1650

simulation:
  phantom:
    unit_length: 71.4 mm

volume:
  shape: [128, 128, 128]
  voxel_size: 1.05 mm

output:
  path: demo-tomogram.h5
