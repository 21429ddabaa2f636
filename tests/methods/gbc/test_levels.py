from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gbc_cli.config.reconstruction import LowPad
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.methods.gbc.fitting import design_locus
from gbc_cli.methods.gbc.levels import nest_levels, ring_of_air

LOCUS = design_locus(Scanner(100.0, 243.0, (4.0, 5.0), (70, 90))).with_height(500.0)
outputs = st.builds(
    Grid.centred,
    st.tuples(*[st.integers(1, 300)] * 3),
    st.floats(0.02, 4),
    st.tuples(*[st.floats(-40, 40)] * 3),
)


def holds_on_whole_voxels(outer, inner):
    faces = (np.array([inner.lower, inner.upper]) - outer.lower) / outer.spacing
    whole = np.rint(faces)
    return (
        np.allclose(faces, whole, atol=1e-6) and (whole >= 0).all() and (whole <= outer.shape).all()
    )


@given(output=outputs, coarsening=st.sampled_from([None, 3, 9]))
def test_each_level_holds_the_one_before(output, coarsening):
    levels = nest_levels(output, LOCUS, LowPad(coarsening=coarsening))
    for inner, outer in pairwise([output, levels.padded, *levels.coarse]):
        assert holds_on_whole_voxels(outer, inner)
    assert (levels.coarse[-1].upper - levels.coarse[-1].lower)[1] >= 12 * LOCUS.support.radius
    assert ring_of_air(LOCUS, levels.coarse[levels.dc_level]).any()


@given(output=outputs, data=st.data())
def test_a_slabs_box_has_its_halo(output, data):
    levels = nest_levels(output, LOCUS, LowPad())
    start = data.draw(st.integers(0, output.shape[0] - 1))
    stop = data.draw(st.integers(start + 1, output.shape[0]))
    box = levels.box_for(start, stop)
    halo = (levels.halo, 0, 0)
    assert holds_on_whole_voxels(box, output.slab(start, stop).padded(halo, halo))
    assert holds_on_whole_voxels(levels.coarse[0], box)
