# A smoke test: the Shepp-Logan phantom at 40 voxels a side. It needs no other file.
#
#   gbc simulate tiny.yaml
#   gbc reconstruct tiny.yaml
#   gbc evaluate tiny.yaml
version: 1

projections:
  path: tiny-projections.h5

geometry:
  source_to_axis: 100 mm
  source_to_detector: 243 mm
  detector:
    shape: [94, 94]
    pixel_size: 5.17 mm
  trajectory:
    kind: low_discrepancy
    height: 384 mm
    views: 500

simulation:
  phantom:
    unit_length: 71.4 mm

volume:
  shape: [40, 40, 40]
  voxel_size: 3.6525 mm

evaluation:
  limits:
    err_1: 0.05

output:
  path: tiny-tomogram.h5
