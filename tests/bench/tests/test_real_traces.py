"""Finding the traces in a folder, and what they are compared with."""
import pytest

from ..cases import real_traces
from ..errors import BenchError
from ..replay.request import Op, Request
from ..units import GIB, MIB


def test_a_folder_gives_its_traces_and_their_sizes(tmp_path):
    for name in ("README.txt", "make-workload", "a.txt.gz", "a.1G.txt", "my.vm.LOG"):
        (tmp_path / name).touch()
    assert [(trace.name, trace.cache_size) for trace in real_traces.find(tmp_path)] == [
        ("a", GIB), ("a", None), ("my.vm", None)]
    assert list(real_traces.cases(tmp_path)) == ["traces-a-1024M", "traces-a", "traces-my.vm"]


@pytest.mark.parametrize("name, cause", [("", "holds no traces"), ("gone", "is not a folder")])
def test_a_folder_without_traces_is_refused(tmp_path, name, cause):
    with pytest.raises(BenchError, match=cause):
        real_traces.find(tmp_path / name)


@pytest.mark.parametrize("names, cause", [
    (["a.log", "a.txt.gz"], "have one name"), (["a.0M.log"], "too small")])
def test_a_name_that_cannot_be_honoured_is_refused(tmp_path, names, cause):
    for name in names:
        (tmp_path / name).touch()
    with pytest.raises(BenchError, match=cause):
        real_traces.find(tmp_path)


@pytest.mark.parametrize("count, size, applies", [
    (100_000, None, True), (100_000, 512 * MIB, True), (100_000, GIB, False), (500, None, False)])
def test_the_kernels_figures_apply_only_to_what_it_replayed(tmp_path, count, size, applies):
    trace = real_traces.Trace("msr-web0", tmp_path, size)
    assert bool(real_traces.reference_for(trace, [Request(Op.READ, 0, 512)] * count)) == applies


def test_an_unknown_trace_gets_a_cache_that_it_does_not_fit():
    requests = [Request(Op.READ, offset, MIB) for offset in range(0, 400 * MIB, MIB)]
    assert real_traces.default_cache_size(requests * 2) == 128 * MIB
    assert real_traces.default_cache_size(requests[:1]) == real_traces.SMALLEST_CACHE
