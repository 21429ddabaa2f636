projections: {path: scan.h5, values: line_integrals}
geometry:
  source_to_axis: 30
  source_to_detector: 60
  detector: {shape: [12, 24], pixel_size: 1.6, offset: {horizontal: 5 px}}
  trajectory: {kind: low_discrepancy, views: 120, height: 24}
simulation:
  phantom:
    ellipsoids: [{centre: [0.3, 0.4, -0.2], semi_axes: [2.5, 3, 3.5], value: 0.1}]
volume: {shape: [8, 10, 11], voxel_size: 0.8}
output: {path: resumed.h5, preview: false}
compute: {device: cpu}
