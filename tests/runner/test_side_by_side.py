"""A scan's stages side by side: which may meet, and that the maps are the same."""

import os
import threading

import numpy as np
import pytest
from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from nipype.pipeline.engine import Node, Workflow

from nipype_r2qsm._core import each
from nipype_r2qsm._runner import _local
from nipype_r2qsm._runner._nipype import run_side_by_side
from nipype_r2qsm.bids import find_scans
from nipype_r2qsm.options import Options
from nipype_r2qsm.parallel import threads
from nipype_r2qsm.workflows import plan_scan

ACTIONS = {}


class Ports(BaseInterfaceInputSpec):
    name = traits.Str()
    after = traits.Str()


class Done(TraitedSpec):
    name = traits.Str()


class Act(SimpleInterface):
    input_spec = Ports
    output_spec = Done

    def _run_interface(self, runtime):
        ACTIONS[self.inputs.name]()
        self._results["name"] = self.inputs.name
        return runtime


@pytest.fixture
def run(tmp_path):
    """Run nodes of 1 GB each, of which ``last`` needs ``first``."""

    def run_nodes(thread_count, memory_gb, **actions):
        ACTIONS.update(actions)
        nodes = {name: Node(Act(name=name), name, mem_gb=1) for name in actions}
        workflow = Workflow("wf")
        workflow.add_nodes(list(nodes.values()))
        workflow.connect(nodes["first"], "name", nodes["last"], "after")
        run_side_by_side(workflow, tmp_path, tmp_path, thread_count, memory_gb)

    return run_nodes


class Crowd:
    """Counts the most threads that were ever inside ``stay`` together."""

    def __init__(self):
        self.most = 0
        self._inside = set()

    def stay(self, _=None):
        self._inside.add(threading.get_ident())
        threading.Event().wait(0.15)
        self.most = max(self.most, len(self._inside))
        self._inside.remove(threading.get_ident())


def test_independent_nodes_meet_and_a_dependent_one_waits(run):
    both = threading.Barrier(2, timeout=30)
    order = []
    directory = os.getcwd()
    run(
        3,
        9,
        first=lambda: (both.wait(), Crowd().stay(), order.append("first")),
        other=both.wait,
        last=lambda: order.append("last"),
    )
    assert order == ["first", "last"]
    assert os.getcwd() == directory


@pytest.mark.parametrize("thread_count, memory_gb, most", [(2, 9, 2), (4, 1.8, 2), (4, 1.7, 1), (4, 0.5, 1)])
def test_no_more_nodes_run_than_threads_and_memory_allow(run, thread_count, memory_gb, most):
    crowd = Crowd()
    run(thread_count, memory_gb, **dict.fromkeys(("first", "second", "third", "last"), crowd.stay))
    assert 1 <= crowd.most <= most


def test_the_nodes_share_the_threads_of_their_pieces(run):
    crowd = Crowd()

    def in_pieces():
        with threads(2):
            each(crowd.stay, range(2))

    run(2, 9, first=in_pieces, other=in_pieces, last=in_pieces)
    assert crowd.most == 2


def test_a_failure_waits_for_its_neighbour_and_starts_nothing_more(run, tmp_path):
    both = threading.Barrier(2, timeout=30)
    ended = []

    def fail():
        both.wait()
        raise ValueError("spoilt")

    with pytest.raises(RuntimeError, match="spoilt"):
        run(2, 9, other=fail, first=lambda: (both.wait(), threading.Event().wait(1), ended.append("first")), last=list)
    assert ended == ["first"]
    assert not (tmp_path / "wf/last").exists()
    assert len(list(tmp_path.glob("crash-*-other-*.txt"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, abreast",
    [
        (("--nprocs", 2), True),
        (("--nprocs", 1), False),
        (("--nprocs", 2, "--plugin", "Linear"), False),
        (("--nprocs", 2, "--mem-gb", "least"), False),
    ],
)
def test_stages_take_turns_where_they_must_and_give_the_same_maps(study, scan, clean, monkeypatch, options, abreast):
    scan.write(study.input)
    least_gb = plan_scan(find_scans(study.input)[0], Options()).memory_gb
    calls = []
    monkeypatch.setattr(_local, "run_side_by_side", lambda *given: calls.append(run_side_by_side(*given)))

    maps = study.maps(*(least_gb if option == "least" else option for option in options))
    assert bool(calls) == abreast
    assert all(np.array_equal(maps[name], clean[name], equal_nan=True) for name in clean)
