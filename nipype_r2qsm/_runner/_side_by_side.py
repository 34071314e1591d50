"""Running those of a scan's stages side by side that do not depend on each other, such as R2* and χ.

The stages share one process and its threads. A thread that one stage leaves idle works on another.
Nipype changes the process's directory around each node. No stage minds, since all their paths are absolute.
"""

from __future__ import annotations

import os
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import networkx as nx
from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.base import PluginBase, report_crash

from .._core import in_background, threads
from ..workflows import together_gb


class SideBySidePlugin(PluginBase):
    """Starts each node once its inputs are ready, and a thread and its declared memory are free.

    After a failure it starts no more nodes, and raises the error once those that are running have ended.
    """

    def __init__(self, thread_count: int, memory_gb: float) -> None:
        super().__init__()
        self._thread_count = thread_count
        self._memory_gb = memory_gb
        self._running: dict[Node, Future[None]] = {}

    def run(self, graph: nx.DiGraph, config: Any, updatehash: bool = False) -> None:
        directory = os.getcwd()
        with threads(self._thread_count):
            try:
                self._run_nodes(graph)
            finally:
                wait(self._running.values())
                os.chdir(directory)

    def _run_nodes(self, graph: nx.DiGraph) -> None:
        # The node on which most others depend comes first.
        waiting = sorted(graph, key=lambda node: (-len(nx.descendants(graph, node)), node.fullname))
        while waiting or self._running:
            unfinished = {*waiting, *self._running}
            for node in list(waiting):
                if unfinished.isdisjoint(graph.predecessors(node)) and self._has_room_for(node):
                    waiting.remove(node)
                    self._running[node] = in_background(_run_node, node)

            wait(self._running.values(), return_when=FIRST_COMPLETED)
            for node, task in list(self._running.items()):
                if task.done():
                    del self._running[node]
                    task.result()

    def _has_room_for(self, node: Node) -> bool:
        if not self._running:
            return True
        needed_gb = together_gb([own.mem_gb for own in (*self._running, node)])
        return len(self._running) < self._thread_count and needed_gb <= self._memory_gb


def _run_node(node: Node) -> None:
    try:
        node.run()
    except Exception:
        report_crash(node)
        raise
