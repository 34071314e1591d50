"""Interfaces that register a scan, and take labels and maps through the transforms. They need the ``atlas`` extra."""

from __future__ import annotations

from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from nipype.interfaces.base import traits

from .. import InputError
from .._catalogue import REGIONAL_MAPS, with_their_masks
from .._core import each
from ..io import Grid, Overlay, find_atlas, icbm_template, load_template, open_nifti, save_working, write_table
from ..options import ATLASES, require_atlas_extra
from ._base import Inputs, Outputs, Stage, echoes_trait, file_trait, with_maps

if TYPE_CHECKING:
    from ..registration import Head, Volume

# The darkest of a T1 template's voxels are its CSF.
_DARK_FRACTION = 0.12


def _library() -> ModuleType:
    """Return the package ``registration``, which loads only now, since SimpleITK is large and optional."""
    require_atlas_extra("SimpleITK")
    from .. import registration

    return registration


def _label_volume(path: Path | str) -> Volume:
    _, grid = open_nifti(Path(path))
    labels = Overlay(path).labels_on(grid)
    if not (labels > 0).any():
        raise InputError("holds no label", file=path)
    return _library().Volume(np.maximum(labels, 0), grid.affine)


class _HeadInputs(Inputs):
    magnitude = echoes_trait("magnitudes")
    mask = file_trait("the brain", mandatory=True)
    r2star = file_trait("R2*, which shows CSF whatever the magnitude's contrast")
    chi = file_trait("χ, which shows the deep nuclei")


class _Registering(Stage):
    def _head(self) -> Head:
        first_echo = self._volumes("magnitude")[0].copy()
        maps = tuple(self._volume(name) for name in ("r2star", "chi") if self._given(name))
        if not self._grid.has_place:
            self._notes.warnings.append("The scan's header has no orientation, so left and right may be swapped.")
        return _library().Head(first_echo, self._mask(), self._grid.affine, maps)


class _TemplateInputs(_HeadInputs):
    template = file_trait("a brain of any contrast; by default that of MNI152NLin2009cAsym")
    template_mask = file_trait("its brain, if it has a skull")


class _TemplateOutputs(Outputs):
    to_template = file_trait("the ITK transform that resamples the scan onto the template; unset if it failed")
    from_template = file_trait("the one that resamples the template onto the scan")
    template_outline = file_trait("on the scan's grid: 1 in the template's darkest parts, and 2 in its other brain")
    fit = traits.Float(desc="the correlation with the template, inside the brain; 0 if none could be tried")


class RegisterTemplate(_Registering):
    """Register a template to a scan, affinely and then by diffeomorphic demons. A failure is a warning.

    >>> outputs = RegisterTemplate(magnitude="echo_magnitude.nii", mask="true_mask.nii").run().outputs
    >>> print(*outputs.record["Warnings"])  # a phantom is no brain
    The template could not be registered: ...
    """

    input_spec = _TemplateInputs
    output_spec = _TemplateOutputs
    _stage = "registration"

    def _compute(self) -> dict[str, Any]:
        library = _library()
        path = Path(self._given("template") or icbm_template())
        template = self._template(path)
        result = library.register_template(self._head(), template)

        self._parameters = {"Template": path.name, "TemplateFit": result.fit}
        if result.problem:
            self._method = "failed"
            self._notes.warnings.append(
                f"The template could not be registered: {result.problem}. So there are no atlas regions, and no maps "
                "in its space. It needs a whole brain of the template's species, in a mask without the scalp."
            )
            return {"fit": result.fit}

        if result.warning:
            self._notes.warnings.append(result.warning)
        self._method = "own-template" if self._given("template") else "icbm152"
        return {
            "to_template": library.write_transform(self._folder / "to_template.h5", result.from_scan),
            "from_template": library.write_transform(self._folder / "from_template.h5", result.to_scan),
            "template_outline": self._save("template_outline", self._outline(template, result.to_scan)),
            "fit": result.fit,
        }

    def _template(self, path: Path) -> Volume:
        _, grid = open_nifti(path)
        mask = Overlay(self.inputs.template_mask).mask_on(grid) if self._given("template_mask") else None
        values, grid = load_template(path, mask)
        return _library().Volume(values, grid.affine)

    def _outline(self, template: Volume, to_scan: Any) -> np.ndarray:
        library = _library()
        scan = library.Volume(self._mask(), self._grid.affine)
        values, brain = library.resample_map(template, template.values != 0, scan, to_scan)
        is_bright = values > np.quantile(values[brain], _DARK_FRACTION)
        return brain.astype(np.uint8) + is_bright


class _AtlasInputs(Inputs):
    atlas = traits.Str("aal", usedefault=True, desc=f"{', '.join(ATLASES)}, or a folder with a user's own")
    atlas_files = traits.List(file_trait("one of them"), desc="its labels and table, so that a change reruns the node")
    mask = file_trait("the scan's brain, outside which there are no labels", mandatory=True)
    from_template = file_trait("from RegisterTemplate, for the atlas's template", mandatory=True)


class _AtlasOutputs(Outputs):
    labels = file_trait("the atlas's regions on the scan's grid")
    label_names = file_trait("a table of their index and name")


class AtlasRegions(Stage):
    """Bring an atlas's regions onto a scan's grid.

    >>> AtlasRegions(atlas="aal", mask="true_mask.nii", from_template="identity.txt").run().outputs.labels
    '.../atlas_labels.nii'
    """

    input_spec = _AtlasInputs
    output_spec = _AtlasOutputs
    _stage = "atlas"

    def _compute(self) -> dict[str, Any]:
        library = _library()
        atlas = find_atlas(self.inputs.atlas)
        mask = library.Volume(self._volume("mask") > 0, self._grid.affine)
        source = _label_volume(atlas.labels)
        labels = library.resample_labels(source, mask, library.read_transform(self.inputs.from_template))
        if not labels.any():
            raise InputError("no label lies in its template's brain; align the two", file=atlas.labels)

        indices = np.unique(source.values[source.values > 0]).tolist()
        names = atlas.names(indices)
        rows = [{"index": index, "name": names.get(index, f"label {index}")} for index in indices]
        self._method = "own" if atlas.template else atlas.name
        self._parameters = {"Atlas": atlas.name, "Labels": atlas.labels.name}
        return {
            "labels": self._save("atlas_labels", _compact(labels)),
            "label_names": write_table(self._folder / "atlas_labels.tsv", rows),
        }


def _compact(labels: np.ndarray) -> np.ndarray:
    """Return labels in a type that viewers open, if they fit."""
    return labels.astype(np.int32 if labels.max() < 2**31 else np.int64)


@with_maps(with_their_masks(REGIONAL_MAPS))
class _SpaceInputs(Inputs):
    to_template = file_trait("from RegisterTemplate", mandatory=True)
    template = file_trait("its grid is the outputs'; by default MNI152NLin2009cAsym at 1 mm")
    mask = file_trait("the brain, where R2* counts", mandatory=True)


class _SpaceOutputs(Outputs):
    maps = traits.Dict(desc="a file for each map and mask that was given, by its input's name")


class ResampleToTemplate(Stage):
    """Resample maps onto a template, linearly. Values outside a map's mask are not mixed in.

    >>> resample = ResampleToTemplate(to_template="identity.txt", template="true_s0.nii", mask="true_mask.nii")
    >>> sorted(resample.run(r2star="true_r2star.nii").outputs.maps)
    ['mask', 'r2star']
    """

    input_spec = _SpaceInputs
    output_spec = _SpaceOutputs

    def _compute(self) -> dict[str, Any]:
        library = _library()
        _, grid = open_nifti(Path(self._given("template") or icbm_template()))
        target = library.Volume(np.zeros(grid.working_shape, bool), grid.affine)
        transform = library.read_transform(self.inputs.to_template)

        volumes = {}
        for row in REGIONAL_MAPS:
            if self._given(row.name):
                mask_name = row.valid_in if self._given(row.valid_in) else "mask"
                source = library.Volume(self._volume(row.name), self._grid.affine)
                values, valid = library.resample_map(source, self._mask(mask_name), target, transform)
                volumes[row.name] = values
                volumes[mask_name] = valid
        return {"maps": self._save_on(grid, volumes)}

    def _save_on(self, grid: Grid, volumes: dict[str, np.ndarray]) -> dict[str, str]:
        files = each(lambda name: save_working(self._folder / f"{name}.nii", volumes[name], grid), volumes)
        return dict(zip(volumes, map(str, files), strict=True))


class _LabelInputs(_HeadInputs):
    labels = file_trait("a segmentation", mandatory=True)
    t1w = file_trait("the image that it was drawn on, with or without its skull", mandatory=True)


class _LabelOutputs(Outputs):
    labels = file_trait("the segmentation on the scan's grid; unset if the registration failed")
    from_t1w = file_trait("the ITK transform that resamples the T1 image onto the scan")
    fit = traits.Float(desc="the correlation with the T1 image, inside the brain")


class RegisterLabels(_Registering):
    """Move labels rigidly onto a scan, by the T1 image that they were drawn on. A failure is a warning.

    >>> register = RegisterLabels(magnitude="echo_magnitude.nii", mask="true_mask.nii")
    >>> register.run(labels="true_labels.nii", t1w="true_s0.nii").outputs.fit > 0.8
    True
    """

    input_spec = _LabelInputs
    output_spec = _LabelOutputs
    _stage = "label registration"

    def _compute(self) -> dict[str, Any]:
        library = _library()
        image = Overlay(self.inputs.t1w)
        values = image.values()
        grid = image.grid
        if not values.std() > 0:
            raise InputError("shows no anatomy; give the T1 image that the labels were drawn on", file=self.inputs.t1w)
        labels = _label_volume(self.inputs.labels)
        result = library.register_rigidly(self._head(), library.Volume(values, grid.affine), labels)

        names = {"Labels": Path(self.inputs.labels).name, "T1w": Path(self.inputs.t1w).name}
        self._parameters = names | {"LabelsFit": result.fit}
        if result.problem:
            self._method = "failed"
            self._notes.warnings.append(
                f"{names['T1w']} could not be registered: {result.problem}. So its labels give no regional values. "
                "Check that it is this subject's."
            )
            return {"fit": result.fit}

        if result.warning:
            self._notes.warnings.append(result.warning)
        self._method = "rigid"
        everywhere = library.Volume(np.ones(self._grid.working_shape, bool), self._grid.affine)
        return {
            "labels": self._save("moved_labels", _compact(library.resample_labels(labels, everywhere, result.to_scan))),
            "from_t1w": library.write_transform(self._folder / "from_t1w.txt", result.to_scan),
            "fit": result.fit,
        }
