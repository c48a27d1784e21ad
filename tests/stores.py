"""The simulated section as SpatialData, read by spatialdata-io itself from vendors' folders."""

import json
import warnings

import geopandas
import h5py
import numpy as np
import pandas as pd
import shapely
import spatialdata_io
import tifffile
import vendors
import zarr
from PIL import Image
from vendors import N_SPOTS, POINTS

# From each platform's coordinates to its full-resolution pixels.
PIXELS = {"xenium": POINTS * 2, "merscope": POINTS * 2 + [50, -20]}


def stain(points, shape, colour=False):
    """Dark, but for a bright square at every third spot, so that any misplacement shows."""
    image = np.full(shape, 40, np.uint8)
    for x, y in points[::3].round().astype(int):
        image[y - 3 : y + 4, x - 3 : x + 4] = 250
    return np.dstack([image, image // 2, image]) if colour else image


def cell_labels(points, shape):
    labels = np.zeros(shape, np.uint32)
    for number, (x, y) in enumerate(points.round().astype(int), 1):
        labels[max(y - 8, 0) : y + 8, max(x - 8, 0) : x + 8] = number
    return labels


def _complete(spatial, **more):
    Image.fromarray(stain(POINTS / 2, (300, 400), True)).save(spatial / "tissue_hires_image.png")
    Image.new("RGB", (40, 30)).save(spatial / "tissue_lowres_image.png")
    scales = {"tissue_hires_scalef": 0.5, "tissue_lowres_scalef": 0.05, "spot_diameter_fullres": 16}
    (spatial / "scalefactors_json.json").write_text(json.dumps(scales | more))


def visium(folder, name="lib"):
    _complete(vendors.visium(folder) / "spatial")
    return spatialdata_io.visium(folder, dataset_id=name)


def visium_hd(folder):
    vendors.visium_hd(folder)
    for size in (8, 16):
        spatial = folder / "binned_outputs" / f"square_{size:03}um" / "spatial"
        _complete(spatial, bin_size_um=size, microns_per_pixel=size / 16)
    _complete(folder / "segmented_outputs" / "spatial")
    with h5py.File(folder / "feature_slice.h5", "w") as file:
        layout = json.dumps({"file_format": "1.0"})
        file.attrs["metadata_json"] = json.dumps({"hd_layout_json": layout})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return spatialdata_io.visium_hd(folder, dataset_id="hd", load_segmentations_only=False)


def xenium(folder, **options):
    """With an H&E image that was scanned upside down and at half the resolution."""
    ids = [f"aaaaaa{chr(97 + n // 16)}{chr(97 + n % 16)}-1" for n in range(N_SPOTS)]
    vendors.xenium(folder, ids=ids)
    cells = pd.DataFrame({"cell_id": ids, "x_centroid": POINTS[:, 0], "y_centroid": POINTS[:, 1]})
    cells.assign(cell_area=64.0, nucleus_area=9.0).to_parquet(folder / "cells.parquet")
    corners = (POINTS[:, None] + [[-4, -4], [4, -4], [4, 4], [-4, 4], [-4, -4]]).reshape(-1, 2)
    outlines = pd.DataFrame(corners.astype(float), columns=["vertex_x", "vertex_y"])
    outlines.assign(cell_id=np.repeat(ids, 5)).to_parquet(folder / "cell_boundaries.parquet")
    settings = {"pixel_size": 0.5, "analysis_sw_version": "xenium-1.5.0.3"}
    (folder / "experiment.xenium").write_text(json.dumps(settings))
    with zarr.storage.ZipStore(folder / "cells.zarr.zip", mode="w") as store:
        group = zarr.open_group(store, mode="w", zarr_format=2)
        arrays = {
            "cell_id": np.column_stack([np.arange(N_SPOTS), np.ones(N_SPOTS)]).astype(np.uint32),
            "seg_mask_value": np.arange(1, N_SPOTS + 1),
            "masks/1": cell_labels(PIXELS["xenium"], (900, 1300)),
        }
        for name, values in arrays.items():
            group.create_array(name, data=values)
        summary = np.zeros((N_SPOTS, 1))
        group.create_array("cell_summary", data=summary, attributes={"column_names": ["z_level"]})
    tifffile.imwrite(folder / "morphology_focus.ome.tif", np.full((900, 1300), 7, np.uint16))
    tifffile.imwrite(folder / "he_image.ome.tif", stain(POINTS, (450, 650), True)[::-1])
    (folder / "he_imagealignment.csv").write_text("2,0,0\n0,-2,900\n0,0,1\n")
    absent = dict.fromkeys(["nucleus_boundaries", "nucleus_labels", "transcripts"], False)
    pyramid = {"scale_factors": [2]}
    options |= {"image_models_kwargs": pyramid, "labels_models_kwargs": pyramid}
    return spatialdata_io.xenium(folder, morphology_mip=False, **absent, **options)


def cosmx(folder):
    """Four fields, each a band of the section."""
    vendors.cosmx(folder)
    (folder / "run_fov_positions_file.csv").touch()
    cells = pd.read_csv(folder / "run_metadata_file.csv").sort_values(["fov", "cell_ID"])
    for name in ("CellComposite", "CellLabels"):
        (folder / name).mkdir()
    local = np.empty_like(POINTS)
    for field in range(4):
        own = slice(64 * field, 64 * (field + 1))
        local[own] = POINTS[own] - POINTS[own].min(axis=0) + 10
        shape = tuple(local[own].max(axis=0).astype(int)[::-1] + 10)
        image = stain(local[own][-own.start % 3 :], shape, True)
        Image.fromarray(image[::-1]).save(folder / "CellComposite" / f"c_F00{field + 1}.png")
        labels = cell_labels(local[own], shape)[::-1]
        tifffile.imwrite(folder / "CellLabels" / f"l_F00{field + 1}.tif", labels)
    cells[["CenterX_local_px", "CenterY_local_px"]] = local
    cells.to_csv(folder / "run_metadata_file.csv", index=False)
    return spatialdata_io.cosmx(folder, transcripts=False)


def merscope(folder):
    vendors.merscope(folder)
    path = folder / "cell_metadata.csv"
    cells = pd.read_csv(path, dtype={"EntityID": str}).sort_values("EntityID")
    cells.to_csv(path, index=False)
    (folder / "images" / "micron_to_mosaic_pixel_transform.csv").write_text(
        "2 0 50\n0 2 -20\n0 0 1"
    )
    image = stain(PIXELS["merscope"], (900, 1400)).astype(np.uint16)
    tifffile.imwrite(folder / "images" / "mosaic_DAPI_z3.tif", image)
    shapes = [shapely.MultiPolygon([shapely.box(*point - 4, *point + 4)]) for point in POINTS]
    table = {"EntityID": cells["EntityID"].to_numpy(), "ZIndex": 0, "Geometry": shapes}
    geopandas.GeoDataFrame(table, geometry="Geometry").to_parquet(
        folder / "cell_boundaries.parquet"
    )
    options = {"backend": "dask_image", "image_models_kwargs": {"scale_factors": [2]}}
    return spatialdata_io.merscope(folder, transcripts=False, **options)
