version: 1
projections:
  path: scan.h5
geometry:
  source_to_axis: 10 mm
  source_to_detector: 20 mm
  detector: {shape: [12, 14], pixel_size: 1.2 mm}
  table: {path: stage.csv, moves: sample}
simulation:
  photons: 20000
  flat_frames: 2
  phantom:
    ellipsoids:
      - {centre: [0.4, -0.3, 0.5], semi_axes: [3, 2, 2.5], angle: 30, value: 0.2}
volume:
  shape: [16, 10, 12]
  voxel_size: 0.6 mm
reconstruction:
  low_pad: {reach: 1, halo: 2}
output:
  path: tomogram.h5
  preview: false
