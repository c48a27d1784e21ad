import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from support import fitted

import fsplbm

PINK = (230, 160, 200)


def inside_of_the_map(adata, **options):
    ax = fsplbm.pl.spatial(adata, show=False, **options)
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    corners = np.quantile(adata.obsm["spatial"], [0.15, 0.85], axis=0)
    (left, bottom), (right, top) = np.sort(ax.transData.transform(corners), axis=0).astype(int)
    plt.close(ax.figure)
    return picture[bottom:top, left:right].reshape(-1, 3)


@pytest.mark.parametrize("shear", [0, 0.5], ids=["squares", "hexagons"])
def test_domains_over_a_stain_have_the_legends_colours(shear):
    adata = fitted("tissue")
    x, y = adata.obsm["spatial"].T
    adata.obsm["spatial"] = np.column_stack([x + shear * (y % 2), y * np.sqrt(1 - shear**2)]) + 2
    adata.uns["fsplbm_domain_colors"] = ["#008000"] * 3
    image = np.full((200, 200, 3), PINK, np.uint8)
    adata.uns["spatial"] = {
        "slide": {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 10}}
    }
    seen = inside_of_the_map(adata).mean(axis=0) / 255
    np.testing.assert_allclose(seen, to_rgb("#008000"), atol=0.01)
    assert (inside_of_the_map(adata, size=0.6) == PINK).all(axis=1).mean() > 0.4
