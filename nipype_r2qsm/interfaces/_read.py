"""Interfaces that read a scan."""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from .._core import side_by_side, voxel_size
from ..bids import image_file
from ..io import (
    FLIPPED,
    Acquisition,
    Echoes,
    ImageFile,
    Images,
    Overrides,
    open_raw,
    read_coil_images,
    read_description,
    read_echoes,
    read_sidecar,
    save_kspace,
)
from ._base import Inputs, Outputs, Stage, coil_files_trait, direction_trait, echoes_trait, file_trait


class _ReadInputs(Inputs):
    echo_times = traits.List(traits.Float, desc="echo times in s, in place of the files' own")
    field_strength = traits.Float(desc="in T, in place of the files' own")
    b0_direction = direction_trait()
    echoes = traits.List(traits.Int, minlen=1, desc="use only these echoes, counted from 1 in order of time")


class _ReadOutputs(Outputs):
    echo_times = traits.List(traits.Float, desc="in s, rising")
    frequency = traits.Float(desc="the proton frequency in Hz, if the files give it")
    b0_direction = direction_trait()


class _Reader(Stage):
    _stage = "reading"

    def _overrides(self) -> Overrides:
        names = [field.name for field in fields(Overrides) if self.inputs.trait(field.name)]
        return Overrides(**self._options(*names))

    def _describe(self, scan: Acquisition) -> dict[str, Any]:
        self._notes = scan.notes
        self._parameters["EchoTimes"] = scan.echo_times
        if self._given("echoes"):
            self._parameters["Echoes"] = sorted(set(self.inputs.echoes))
        self._parameters["Matrix"] = scan.shape
        self._parameters["VoxelSize"] = voxel_size(scan.affine).round(4)
        self._parameters["FieldOfView"] = (voxel_size(scan.affine) * scan.shape).round(2)
        self._parameters["Protocol"] = dict(scan.protocol)
        if self._given("field_strength"):
            self._parameters["Protocol"]["MagneticFieldStrength"] = self.inputs.field_strength
        if scan.frequency:
            self._parameters["ImagingFrequency"] = scan.frequency / 1e6
        if scan.b0_direction:
            self._parameters["B0Direction"] = scan.b0_direction
        return {"echo_times": list(scan.echo_times), "frequency": scan.frequency, "b0_direction": scan.b0_direction}


class _ReadEchoesInputs(_ReadInputs):
    in_files = InputMultiObject(
        File(exists=True), mandatory=True, desc="one scan's NIfTI files, all parts, in any order"
    )
    metadata = traits.List(traits.Dict, desc="each file's sidecar; by default, the JSON beside it")
    parts = traits.List(
        traits.Str, desc="each file's part (mag, phase, real, imag); by default, from its name or sidecar"
    )
    phase_range = traits.Tuple(
        traits.Float, traits.Float, desc="the stored values of −π and π, where the files cannot show them"
    )
    flip_phase = traits.Bool(False, usedefault=True, desc="reverse the phase's sign")


class _ReadEchoesOutputs(_ReadOutputs):
    magnitude = file_trait("4D, by rising echo time")
    phase = file_trait("4D, in radians; unset if there is none that can give a field")
    no_phase = traits.Str(desc="why there is none, if so")
    coil_magnitudes = coil_files_trait("for uncombined images, whose magnitude is the root-sum-of-squares; else unset")
    coil_phases = coil_files_trait("their phases, in place of phase")


class ReadEchoes(_Reader):
    """Bring a scan's images to one form: echoes in order, and phase in radians with paramagnetic sources positive.

    Uncombined coil images come out as ``coil_magnitudes`` and ``coil_phases``, for ``CombineCoils``.

    >>> import glob
    >>> ReadEchoes(in_files=glob.glob("sub-01/anat/*_MEGRE.nii.gz")).run().outputs.echo_times
    [0.005, 0.012, 0.019, 0.026]
    """

    input_spec = _ReadEchoesInputs
    output_spec = _ReadEchoesOutputs

    def _compute(self) -> dict[str, Any]:
        files = [self._file(index) for index in range(len(self.inputs.in_files))]
        images = Images(files, self._overrides())
        self._known_grid = images.grid
        if images.metadata.get("SeriesDescription"):
            self._parameters["SeriesDescription"] = str(images.metadata["SeriesDescription"])

        phase_options = self._options("phase_range", "flip_phase")
        if images.acquisition.coils == 1:
            return self._outputs_of(read_echoes(images, **phase_options))
        coils = read_coil_images(images, self._folder, **phase_options)
        return self._outputs_of(coils.echoes) | {
            "coil_magnitudes": [list(map(str, paths)) for paths in coils.magnitudes],
            "coil_phases": [list(map(str, paths)) for paths in coils.phases] or None,
        }

    def _outputs_of(self, echoes: Echoes) -> dict[str, Any]:
        description = FLIPPED if self.inputs.flip_phase else ""
        magnitude, phase = side_by_side(
            lambda: self._save("magnitude", echoes.magnitude),
            lambda: None if echoes.phase is None else self._save("phase", echoes.phase, description),
        )
        return self._describe(echoes.acquisition) | {
            "magnitude": magnitude,
            "phase": phase,
            "no_phase": echoes.acquisition.no_phase or None,
        }

    def _file(self, index: int) -> ImageFile:
        path = Path(self.inputs.in_files[index])
        file = image_file(path, self.inputs.metadata[index] if self._given("metadata") else read_sidecar(path))
        return replace(file, part=self.inputs.parts[index]) if self._given("parts") else file


class _ReadKSpaceInputs(_ReadInputs):
    raw_file = file_trait("ISMRMRD (.h5, .mrd), Siemens twix (.dat) or BART (.cfl)", mandatory=True)
    header_file = file_trait("a cfl file's .hdr, so that a change to it reruns the node")
    sequence = file_trait("the Pulseq file that was played; by default a .seq beside the file, if there is one")
    reversed_axes = traits.List(traits.Enum("x", "y", "z", "none"), desc="those that a Pulseq interpreter reversed")
    metadata = traits.Dict(desc="the sidecar's content; by default, the JSON beside the file")
    virtual_coils = traits.Range(low=1, desc="coils to compress to; by default 8 or 16, as the signal needs")


class _ReadKSpaceOutputs(_ReadOutputs):
    kspace = file_trait("the measured samples, whitened and compressed")
    plane = traits.Tuple(traits.Int, traits.Int, desc="the size of the y-z plane of k-space")


class ReadKSpace(_Reader):
    """Read raw data in pieces, with noise whitening and geometric coil compression.

    >>> ReadKSpace(raw_file="raw.h5", virtual_coils=4).run().outputs.record["Parameters"]["VirtualCoils"]
    4
    """

    input_spec = _ReadKSpaceInputs
    output_spec = _ReadKSpaceOutputs

    def _compute(self) -> dict[str, Any]:
        raw = open_raw(Path(self.inputs.raw_file), self._overrides(), self._given("metadata"))
        kspace = raw.kspace(self._given("virtual_coils"))

        self._parameters = {
            "Coils": raw.acquisition.coils,
            "VirtualCoils": kspace.coils,
            "NoiseSD": kspace.noise_sd,
            "SamplingRate": kspace.masks.mean(),
        }
        stored = save_kspace(self._folder / "kspace.npz", kspace)
        return self._describe(raw.acquisition) | {"kspace": stored, "plane": kspace.shape[1:]}


class _FlipInputs(Inputs):
    phase = echoes_trait("phase in radians")
    unless_flipped = traits.Bool(desc="pass on a phase whose header says that one of our stages has flipped it")


class _FlipOutputs(Outputs):
    phase = file_trait("4D, in radians")


class FlipPhase(Stage):
    """Reverse the phase's sign, for a scanner on which paramagnetic sources come out negative.

    >>> FlipPhase(phase="echo_phase.nii").run().outputs.phase
    '.../flipped.nii'
    """

    input_spec = _FlipInputs
    output_spec = _FlipOutputs
    _stage = "sign"

    def _compute(self) -> dict[str, Any]:
        is_flipped = read_description(Path(self.inputs.phase[0])) == FLIPPED
        if is_flipped and self._given("unless_flipped"):
            self._method = "flipped before"
            return {"phase": self._save("flipped", self._phase(), FLIPPED)}

        self._notes.decisions.append("The phase's sign was flipped by --flip-phase.")
        return {"phase": self._save("flipped", -self._phase(), "" if is_flipped else FLIPPED)}
