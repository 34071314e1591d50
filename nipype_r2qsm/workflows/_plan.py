"""What will be done with a scan, decided from its headers before anything long runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from .. import InputError
from .._catalogue import Method, Stage, findings, stages
from .._derivatives import output_entities
from ..bids import Scan, parse_name, stem
from ..io import (
    NO_PHASE,
    Acquisition,
    Images,
    NotAScan,
    Overrides,
    open_raw,
)
from ..options import Options, adjusted, method_row, spaces_of
from ..qsm import why_no_chi
from ..recon import check_gpu, gpu_bytes
from ._memory import Size, together_gb
from ._user_files import UserFiles, find_user_files


@dataclass(frozen=True)
class Maps:
    """The maps that a scan can give and the user asked for, and a warning for each that is lost or doubtful."""

    r2star: bool
    total_field: bool
    chi: bool
    swi: bool
    separate: bool
    warnings: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The name of one map from each stage that has to run."""
        is_planned = {
            "r2star": self.r2star,
            "total_field": self.total_field,
            "chi": self.chi,
            "swi": self.swi,
            "chi_para": self.separate,
        }
        return [name for name in is_planned if is_planned[name]]


@dataclass(frozen=True)
class Plan:
    """A scan with its method and its maps. ``recon`` is empty for images."""

    scan: Scan
    options: Options
    acquisition: Acquisition
    recon: str
    maps: Maps
    files: UserFiles

    @property
    def source(self) -> Path:
        """The file by which messages name the scan."""
        return self.scan.files[0]

    @property
    def entities(self) -> dict[str, str]:
        return output_entities(self.scan.entities, self.recon)

    @property
    def name(self) -> str:
        return stem(self.entities)

    @property
    def combines_coils(self) -> bool:
        return not self.recon and self.acquisition.coils > 1

    @property
    def registers(self) -> bool:
        files = self.files
        return bool(files.atlases or files.in_template or files.t1w or files.lesion_image or spaces_of(self.options))

    @property
    def measures(self) -> bool:
        """Whether values are taken in regions, or in other spaces."""
        return bool(self.files.labels or self.files.lesions or self.files.atlases or self.options.output_spaces)

    @property
    def size(self) -> Size:
        return replace(Size.of(self.acquisition, self.options), overlay_bytes=max(self.files.sizes.values(), default=0))

    def moves(self, path: Path | None) -> bool:
        """Say whether a user's file is moved to the scan by the T1 image that it was drawn on."""
        return self.options.register_labels and path in self.files.on_t1w

    @property
    def moves_labels(self) -> bool:
        return self.moves(self.files.labels) or self.files.labels in self.files.in_template

    @property
    def steps(self) -> dict[Stage, Stage | Method]:
        """The stages that run, each with its method where that decides its memory. The graph is built from these."""
        options = adjusted(self.options, recon=self.recon or None)
        runs = {
            stages.READING: not self.recon,
            stages.COIL_COMBINATION: self.combines_coils,
            stages.RAW_READING: self.recon,
            stages.MOTION: self.recon and not options.skip_motion_correction,
            stages.COIL_MAPS: self.recon,
            stages.RECONSTRUCTION: self.recon,
            stages.MASK: True,
            stages.DECAY_FIT: self.maps.r2star,
            stages.R2STAR_MASK: self.maps.r2star and self.measures,
            stages.FIELD_FIT: self.maps.total_field,
            stages.BACKGROUND: self.maps.chi,
            stages.INVERSION: self.maps.chi,
            stages.SEPARATION: self.maps.separate,
            stages.SWI: self.maps.swi,
            stages.REGISTRATION: self.registers,
            stages.LESIONS: self.files.lesions,
            stages.SURFACES: self.files.surfaces,
            stages.WRITING: True,
        }
        chosen = (stages.RECONSTRUCTION, stages.FIELD_FIT, stages.BACKGROUND, stages.INVERSION)
        return {stage: method_row(options, stage.option) if stage in chosen else stage for stage in runs if runs[stage]}

    @property
    def memory_gb(self) -> float:
        """The most that the scan may need. No header shows whether its subject moved."""
        return max(map(self.size.memory_gb, self.steps.values()))

    @property
    def side_by_side_gb(self) -> float:
        """The memory with which the decay is fitted beside the field; 0 if that would gain little, as for k-space."""
        if self.recon or not (self.maps.r2star and self.maps.total_field):
            return 0.0
        fits_gb = [self.size.memory_gb(self.steps[stage]) for stage in (stages.DECAY_FIT, stages.FIELD_FIT)]
        return max(together_gb([self.memory_gb]), together_gb(fits_gb))

    @property
    def _still_memory_gb(self) -> float:
        return max(self.size.memory_gb(step) for step in self.steps.values() if step is not stages.MOTION)

    def check_memory(self, allowed_gb: float) -> None:
        if self._still_memory_gb <= allowed_gb:
            return
        without_overlays = replace(self, files=replace(self.files, sizes={}))
        sizes = self.files.sizes
        fits_without = without_overlays._still_memory_gb <= allowed_gb
        file = max(sizes, key=lambda path: sizes[path]) if fits_without else self.source
        raise InputError(
            f"needs about {self._still_memory_gb:.1f} GB of memory, and {allowed_gb:.1f} GB is allowed; "
            "raise --mem-gb, or use a larger machine",
            file=file,
        )

    @property
    def needs_gpu(self) -> bool:
        return self.recon == "amp-pe" and self.options.device == "cuda"

    def check_gpu(self) -> None:
        """Refuse the scan if it needs a GPU that this machine lacks."""
        if not self.needs_gpu:
            return
        size = self.size
        rate = size.samples / (size.echoes * size.grid_voxels)
        try:
            check_gpu(gpu_bytes(size.grid_voxels, size.echoes, size.coils, rate))
        except InputError as error:
            raise error.about(self.source) from None

    def describe(self) -> str:
        echoes = len(self.acquisition.echo_times)
        steps = []
        if self.recon:
            sampled_fraction = self.acquisition.samples / self.acquisition.grid_voxels / echoes
            steps.append(f"{self.recon} from {sampled_fraction:.0%} of k-space")
        if self.combines_coils:
            steps.append(f"{self.acquisition.coils} coils combined")
        if self.maps.r2star:
            steps.append("R2*")
        if self.maps.chi:
            methods = [self.options.method(stage) for stage in ("unwrap", "background", "inversion")]
            steps.append(f"χ by {', '.join(methods)}")
        elif self.maps.total_field:
            steps.append("total field")
        if self.maps.separate:
            steps.append("χ separated")
        if self.registers:
            steps.append("registration")

        matrix = "×".join(map(str, self.acquisition.shape))
        memory = f"about {self._still_memory_gb:.1f} GB"
        if round(self.memory_gb, 1) > round(self._still_memory_gb, 1):
            memory += f", or {self.memory_gb:.1f} if the head moved"
        if self.side_by_side_gb:
            memory = f"about {self.side_by_side_gb:.1f} GB, or {self.memory_gb:.1f} with its stages in turn"
        return f"{self.name}: {matrix} voxels, {echoes} echo(es): {'; '.join(steps)}; {memory}"


def too_large(scan: Scan, options: Options, allowed_gb: float) -> InputError | None:
    """Return the error of a scan that cannot fit in memory, before it has the name that its user's files go by."""
    without_user_files = adjusted(
        options,
        mask="brain",
        reference="brain",
        labels=None,
        lesions=None,
        register_labels=False,
        r2=None,
        reference_label=(),
        output_spaces=(),
    )
    try:
        plan = plan_scan(scan, without_user_files)
    except InputError:  # it is reported when the scan is planned in earnest
        return None
    try:
        plan.check_memory(allowed_gb)
    except InputError as error:
        return error
    return None


def plan_scan(scan: Scan, options: Options) -> Plan:
    """Check a scan's headers, and choose its steps."""
    if scan.problem:
        raise InputError(scan.problem)

    if scan.raw:
        acquisition = open_raw(scan.raw, Overrides.of(options), scan.metadata).acquisition
        recon = options.recon or ("lsq" if acquisition.fully_sampled else options.method("recon"))
    else:
        acquisition = Images(scan.images, Overrides.of(options)).acquisition
        recon = ""

    maps = choose_maps(scan, acquisition, options)
    return Plan(scan, options, acquisition, recon, maps, find_user_files(scan, options))


def choose_maps(scan: Scan, acquisition: Acquisition, options: Options) -> Maps:
    has_phase = not acquisition.no_phase
    no_chi = _why_no_chi(acquisition)
    r2star = len(acquisition.echo_times) > 1
    chi = not (options.skip_qsm or no_chi)
    total_field = chi or (has_phase and r2star and not options.skip_qsm)
    swi = options.swi and has_phase

    source = scan.files[0]
    if not (r2star or chi or swi or scan.raw):
        cause = no_chi or "--skip-qsm was given"
        # A lone file that is named as multi-echo has lost the others.
        has_lost_files = len(scan.files) == 1 and parse_name(source.name).suffix == "MEGRE" and not has_phase
        error = InputError if has_lost_files or options.echoes else NotAScan
        raise error(f"one echo gives no R2*, and {cause}, so there is no map to make", file=source)
    if chi and not acquisition.frequency:
        raise InputError(
            "χ needs the field strength, which the files lack; give --field-strength, or --skip-qsm", file=source
        )

    warnings = list(scan.warnings)
    if not r2star:
        warnings.append(findings.NO_R2STAR.message())
    if no_chi and not options.skip_qsm:
        is_unusable = acquisition.no_phase not in ("", NO_PHASE)
        warnings.append((findings.UNUSABLE_PHASE if is_unusable else findings.NO_CHI).message(cause=no_chi))
    if options.swi and not has_phase:
        warnings.append(findings.NO_SWI.message(cause=acquisition.no_phase))
    separate = options.separate and chi and r2star
    if options.separate and not separate:
        warnings.append(findings.NO_SEPARATION.message())
    return Maps(r2star, total_field, chi, swi, separate, tuple(warnings))


def _why_no_chi(acquisition: Acquisition) -> str:
    reason = acquisition.no_phase or why_no_chi(acquisition.shape, acquisition.affine)
    if not reason and acquisition.slice_gaps:
        return "the slices have gaps"
    return reason
