"""A scanner in a process of its own, which fills an NXtomo file in SWMR mode.

It takes FOLDER and LAYOUT, and copies FOLDER/source.npz. For each line of its input, a number, it
writes up to that frame and answers. The file is closed when the input ends.
"""

import sys

import h5py
import numpy as np

folder, layout = sys.argv[1:]
source = np.load(f"{folder}/source.npz")
frames, keys, angles = source["frames"], source["keys"], source["angles"]
shape, written = frames.shape[1:], 0

with h5py.File(f"{folder}/scan.nx", "w", libver="latest") as file:
    file["entry/definition"] = "NXtomo"
    detector = file.create_group("entry/instrument/detector")
    data = detector.create_dataset(
        "data",
        (len(frames) if layout == "full_size" else 0, *shape),
        frames.dtype,
        maxshape=(None, *shape),
        chunks=(4 if layout == "full_size" else 1, *shape),
        compression="gzip" if layout == "all_grow" else None,
    )
    count = 0 if layout == "all_grow" else len(frames)
    lists = [
        (group.create_dataset(name, data=values[:count], maxshape=(None,), chunks=(64,)), values)
        for group, name, values in [
            (detector, "image_key", keys),
            (file.create_group("entry/sample"), "rotation_angle", angles),
        ]
    ]
    lists[1][0].attrs["units"] = "deg"
    file.swmr_mode = True
    for line in sys.stdin:
        stop = int(line)
        for stored, values in [(data, frames), *lists]:
            stored.resize(max(stop, len(stored)), axis=0)
            stored[written:stop] = values[written:stop]
            stored.flush()
        written = stop
        print(flush=True)
