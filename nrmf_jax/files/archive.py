"""Working through any number of takes: resuming, sharing them out, reporting each, and going on after a bad one."""

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.files import checks, fitting, log, paths, report, work
from nrmf_jax.files.hosts import join_hosts
from nrmf_jax.files.options import File, Files, FitOptions, Progress, ReadOptions, as_paths
from nrmf_jax.files.outcome import NOT_CONVERGED, OK, Outcome, Work
from nrmf_jax.files.paths import Item
from nrmf_jax.files.workers import work_through
from nrmf_jax.io.atomic import remove_scratch
from nrmf_jax.io.prior_file import load_prior

_LOST = {"status": "unknown", "message": "its host did not log it; put the output in a shared folder", "figures": {}}
_FILES = ("prior", "body", "character")  # settings that name a file, perhaps as a string
Counts = collections.Counter[str]


@dataclasses.dataclass(frozen=True)
class Archive:
    """Files and folders to work through as the commands do. A bad file does not stop the others.

    Each method returns how many of this host's takes had each status of `Outcome`, or were "finished before". Their
    `prior` and `body` are files, which each worker loads. With several hosts, call one before JAX is first used.

    Attributes:
      inputs: Files and folders.
      output: A file for one input, or a folder that mirrors the inputs. `score` takes none.
      to: The format of the files in an output folder, such as "bvh".
      overwrite: Allow an output to replace an input, and the report to replace a file that is no report.
      report: A `.csv` in which to give each take's status, residual and scores.
      resume: Skip the takes that were finished before from the same files with the same options.
      jobs: How many takes at a time. By default one for each core or accelerator, if there are enough takes.
      distributed: Share the takes with the other hosts of a TPU pod or Slurm job, which JAX finds by itself.
      coordinator: Elsewhere, HOST:PORT of process 0.
      processes: With `coordinator`, how many there are.
      process_id: With `coordinator`, which one this is.
      on_outcome: Called with each take's `Outcome`, in the order of the inputs.
      progress: Called with a label, the number done and the total: of the takes, or of a lone video's frames.
      reword: Applied to each message.
    """

    inputs: Files
    output: File | None = None
    _: dataclasses.KW_ONLY
    to: str | None = None
    overwrite: bool = False
    report: File | None = None
    resume: bool = False
    jobs: int | None = None
    distributed: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None
    on_outcome: Callable[[Outcome], None] | None = None
    progress: Progress | None = None
    reword: Callable[[str], str] = str

    def fit(self, *, prior: File | None = None, body: File | None = None, **options: Any) -> Counts:
        """`fit_file` for each take, by default to `.npz`. The options are the fields of `FitOptions`."""
        known, inputs, output = FitOptions(**options), as_paths(self.inputs), self._output()
        to = paths.folder_format(self.to, known.character) or "npz"
        if known.cameras:
            if not output.suffix or output.is_dir():
                output = output / f"{inputs[0].absolute().stem}.{to}"
            items = [Item(tuple(map(str, paths.find_views(inputs, known._calibration))), str(output))]
        else:
            items = paths.plan_outputs(inputs, output, fitting.SOURCES, to=to, person=known._one_person)
        hosts = self._join()
        joints = len((load_prior(prior).skeleton if prior else human.SKELETON).names)
        fitting.check_fits(items, known, joints, to=self.to, body=body, overwrite=self.overwrite)
        progress = self.progress if len(items) == 1 else None
        start = functools.partial(work.fitting, prior, body, known, bool(self.report), progress)
        return self._run(items, start, hosts, vars(known) | {"task": "fit", "prior": prior, "body": body})

    def clean(
        self,
        *,
        strength: float = 1.0,
        prior: File | None = None,
        body: File | None = None,
        character: File | None = None,
        **options: Any,
    ) -> Counts:
        """`clean_motion` for each take, by default to its own format. The options are the fields of `ReadOptions`."""
        known = ReadOptions(**options)
        items = self._plan(known, body, character)
        checks.check_reading(known, paths.sources(items))
        start = functools.partial(work.cleaning, prior, body, character, known, strength, bool(self.report))
        settings = vars(known) | {
            "task": "clean",
            "strength": strength,
            "character": character,
            "prior": prior,
            "body": body,
        }
        return self._run(items, start, self._join(), settings)

    def convert(
        self,
        *,
        skeleton: Literal["human", "own"] | None = None,
        body: File | None = None,
        character: File | None = None,
        output_up: Literal["y", "z"] | None = None,
        **options: Any,
    ) -> Counts:
        """`read_take` and `write_take` for each take. The options are the fields of `ReadOptions`.

        By default a BVH gets a rig's own `skeleton`, and other formats the human one.
        """
        known = ReadOptions(**options)
        items = self._plan(known, body, character)
        suffixes = {target.suffix.lower() for target in paths.targets(items)}
        if not (self.to or character) and self._output() in next(paths.targets(items)).parents:
            raise InputError(f"{self.output}: is taken as a folder; choose the format of its files with `to`")
        if output_up and not suffixes <= {".npz", ".smpl"}:
            raise InputError("`output_up` is for .npz and .smpl outputs; drop it")
        if skeleton and character:
            raise InputError("`character` has a skeleton of its own; drop `skeleton`")
        own = skeleton == "own" or (skeleton is None and not character and suffixes == {".bvh"})
        if skeleton == "human" and suffixes <= {".glb", ".gltf"}:
            body = body or "open"  # Otherwise a glTF file would come back as itself.
        checks.check_reading(known, paths.sources(items), own=own)
        start = functools.partial(work.converting, body, character, known, own, output_up)
        settings = vars(known) | {
            "task": "convert",
            "own": own,
            "character": character,
            "output_up": output_up,
            "body": body,
        }
        return self._run(items, start, self._join(), settings, devices=False)

    def score(self, *, floor: float | None = None, prior: File | None = None, **options: Any) -> Counts:
        """`score_motion` for each take. The options are the fields of `ReadOptions`."""
        if self.output or self.to:
            raise InputError("scoring writes no takes; drop `output` and `to`, and give `report`")
        if self.resume and not self.report:
            raise InputError("`resume` cannot tell what is finished without outputs of their own; add `report`")
        known = ReadOptions(**options)
        items = paths.find_takes(as_paths(self.inputs), paths.TAKES, person=known.person)
        checks.check_reading(known, paths.sources(items))
        start = functools.partial(work.scoring, prior, known, floor)
        return self._run(items, start, self._join(), vars(known) | {"task": "score", "floor": floor, "prior": prior})

    def _output(self) -> Path:
        if self.output is None:
            raise InputError("there is nowhere to write; give `output`")
        return Path(self.output)

    def _plan(self, options: ReadOptions, body: File | None, character: File | None) -> list[Item]:
        to = paths.folder_format(self.to, character)
        items = paths.plan_outputs(as_paths(self.inputs), self._output(), paths.TAKES, to=to, person=options.person)
        checks.check_formats(paths.sources(items), paths.targets(items), to=self.to, body=body, character=character)
        read = itertools.chain(paths.sources(items), [body, character])
        checks.check_outputs(read, paths.targets(items), overwrite=self.overwrite)
        return items

    def _join(self) -> tuple[int, int]:
        """No host gets past this before all have looked at the folders, so all see the same takes."""
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"`jobs` is {self.jobs}; give at least 1")
        return join_hosts(self.distributed, self.coordinator, self.processes, self.process_id, independent=True)

    def _run(
        self,
        items: Sequence[Item],
        start: Callable[[], Work],
        hosts: tuple[int, int],
        settings: dict[str, Any],
        *,
        devices: bool = True,
    ) -> Counts:
        """Do this host's share. `start` prepares the work in each worker, and `settings` are all that it depends on."""
        host, host_count = hosts
        checks.check_character(settings.get("character"), paths.targets(items))
        if self.report:
            checks.check_outputs(paths.sources(items), [Path(self.report)])
            report.read_report(Path(self.report), overwrite=self.overwrite)
        own_work = start()  # A bad prior or body is refused before anything is touched.
        folder = self._log_folder(items)
        todo = share = items[host::host_count]
        if folder and self.resume:
            remove_scratch(paths.targets(share))
            entries = log.read_log(folder)
            todo = [item for item in share if not self._is_finished(item, entries.get(_key(folder, item)), settings)]

        def record(item: Item, outcome: Outcome) -> Outcome:
            outcome = dataclasses.replace(outcome, message=self.reword(outcome.message))
            if folder and (self.report or folder.exists()):
                entry = {name: getattr(outcome, name) for name in ("status", "message", "figures")}
                beside = [Path(file).name for file in outcome.beside]
                fingerprint = _fingerprint(item, settings, beside)
                state = {"scored": bool(self.report), "fingerprint": fingerprint, "beside": beside}
                log.append(folder, host, _key(folder, item), **entry, **state)
            return outcome

        counts = Counts()
        early: dict[int, Outcome] = {}
        for index, outcome in work_through(todo, own_work, start, record, jobs=self.jobs, devices=devices):
            early[index] = outcome
            while counts.total() in early:
                outcome = early.pop(counts.total())
                counts[outcome.status] += 1
                if self.on_outcome:
                    self.on_outcome(outcome)
            if self.progress and len(items) > 1:
                self.progress("takes", counts.total() + len(early), len(todo))
        if self.distributed or self.coordinator:
            jax.distributed.shutdown()  # waits for the others
        if folder and self.report and host == 0:
            self._write_report(Path(self.report), items, folder)
        return counts + Counts({"finished before": len(share) - len(todo)})

    def _log_folder(self, items: Sequence[Item]) -> Path | None:
        """Where the log is kept. A single output gets none, unless it is needed."""
        if self.output is None:
            return Path(self.report).parent if self.report else None
        if Path(self.output) in next(paths.targets(items)).parents:
            return Path(self.output)
        return Path(self.output).parent if self.report or self.resume else None

    def _is_finished(self, item: Item, entry: dict[str, Any] | None, settings: dict[str, Any]) -> bool:
        if not entry or entry["status"] not in (OK, NOT_CONVERGED) or (self.report and not entry["scored"]):
            return False
        return entry["fingerprint"] == _fingerprint(item, settings, entry.get("beside", ()))

    def _write_report(self, path: Path, items: Sequence[Item], folder: Path) -> None:
        earlier = report.read_report(path, overwrite=self.overwrite) if self.resume else []
        entries = log.read_log(folder)
        rows = (report.row_of(item, entries.get(_key(folder, item), _LOST)) for item in items)
        report.write_report(path, itertools.chain(earlier, rows))


def _key(folder: Path, item: Item) -> log.Key:
    return log.key_of(folder, item.inputs[0], item.sample, item.output)


def _fingerprint(item: Item, settings: dict[str, Any], beside: Sequence[str]) -> str:
    """It changes with any option, and with the size or time of any file that a take reads or writes."""
    files = [paths.signature(file) for file in (*item.inputs, item.output) if file]
    files += [paths.signature(item.target.parent / name) for name in beside]
    stated = {
        name: (paths.signature(value) or str(value)) if name in _FILES or isinstance(value, Path) else value
        for name, value in settings.items()
        if value is not None
    }
    return hashlib.sha256(repr((files, sorted(stated.items()))).encode()).hexdigest()[:16]
