import multiprocessing
import os
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import pytest

import claimzoo as cz
import errands
from claimzoo.numerics.threads import available_cores
from claimzoo.parallel import run_tasks

SPAWN = multiprocessing.get_context("spawn")


def on(*names):
    return pytest.mark.parametrize("executor", names, indirect=True)


def run_errands(whats, executor, **options):
    tasks = {what: (what,) for what in whats}
    with pytest.warns(cz.DataWarning, match="said by every task") as caught:
        outcomes = run_tasks(errands.errand, tasks, shared=(10,), executor=executor, **options)
    assert [each.category for each in caught].count(cz.DataWarning) == 1
    assert list(outcomes) == whats
    return outcomes


@on("serial", "threads", "processes", "cluster")
def test_every_task_is_accounted_for_in_order_and_warns_once(executor):
    handed, whats = {}, [3, "raise", 1, "stubborn", 2]
    outcomes = run_errands(whats, executor, on_finish=handed.__setitem__)
    assert [each.value for each in outcomes.values()] == [13, None, 11, None, 12]
    assert outcomes["raise"].failure == "DataError: no such luck"
    assert "StubbornError: cannot travel" in outcomes["stubborn"].failure
    assert handed == outcomes


@on("threads", "cluster")
def test_tasks_on_threads_keep_their_own_warnings(executor):
    tasks, filters = {n: (n,) for n in range(8)}, list(warnings.filters)
    outcomes = run_tasks(errands.own_warning, tasks, executor=executor, withhold=(UserWarning,))
    for number, outcome in outcomes.items():
        own = [each.message for each in outcome.warnings if each.category is UserWarning]
        assert own == [f"task {number}"]
    assert warnings.filters == filters


@on("processes", "cluster")
def test_two_workers_share_the_cores(executor):
    outcomes = run_tasks(errands.threads, dict.fromkeys(range(4), ()), executor=executor)
    for cores, library_threads in (each.value for each in outcomes.values()):
        assert 1 <= cores <= max(1, available_cores() // 2)
        assert library_threads == {1}


@on("processes", "cluster")
def test_a_worker_gets_the_table_once(executor, tmp_path):
    tasks, shared = dict.fromkeys(range(12), ()), (errands.Traveller(tmp_path),)
    outcomes = run_tasks(errands.meet, tasks, shared=shared, executor=executor)
    for worker in {each.value for each in outcomes.values()}:
        assert worker != os.getpid()
        assert (tmp_path / str(worker)).read_text() == "x"


@on("cluster")
def test_a_worker_compiles_a_model_once(executor, istanbul):
    tasks, busy = {states: (states,) for states in (2, 3, 4, 5)}, {}

    def note(states, outcome):
        busy.setdefault(outcome.worker, []).append(outcome.value)

    work, quiet = errands.fit_and_count_kernels, (cz.ConvergenceWarning,)
    run_tasks(work, tasks, shared=(istanbul,), executor=executor, on_finish=note, withhold=quiet)
    later = [count for counts in busy.values() for count in sorted(counts)[:-1]]
    assert len(later) >= 2
    assert set(later) == {0}


def test_cold_workers_compile_each_signature_once_between_them(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    tasks = {kind: (kind,) for kind in ("f4", "f8")}
    with ProcessPoolExecutor(2, SPAWN) as pool:
        outcomes = run_tasks(errands.cold_start, tasks, shared=(tmp_path,), executor=pool)
    assert len({each.worker for each in outcomes.values()}) == 2
    assert [each.value[0] for each in outcomes.values()] == [[3.0] * 3] * 2
    assert sum(each.value[1] for each in outcomes.values()) == 2
    assert len(list(tmp_path.glob("cache/*/special.dot-*.nbc"))) == 2


def test_a_crashed_pool_keeps_what_was_finished_and_names_what_is_lost():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        outcomes = run_errands([1, 2, "die", 3], pool)
        assert "pool" in run_tasks(abs, {"late": (1,)}, executor=pool)["late"].failure
    assert [each.value for each in outcomes.values()] == [11, 12, None, None]
    assert "drops every unfinished task" in outcomes[3].failure


@on("serial", "threads", "processes", "cluster")
def test_ctrl_c_cancels_what_has_not_started(executor, tmp_path):
    def interrupt(name, outcome):
        raise KeyboardInterrupt

    tasks = {n: (str(n),) for n in range(100)}
    with pytest.raises(KeyboardInterrupt):
        run_tasks(errands.touch, tasks, shared=(tmp_path,), executor=executor, on_finish=interrupt)
    # Anything left in the queue would run before these.
    after = run_tasks(abs, {n: (-n,) for n in range(8)}, executor=executor)
    assert [each.value for each in after.values()] == list(range(8))
    assert len(list(tmp_path.iterdir())) < 50


def test_a_pool_on_other_machines_is_sent_the_table(monkeypatch):
    class Distant(Executor):
        def submit(self, work, *arguments):
            future = Future()
            with monkeypatch.context() as elsewhere:
                elsewhere.setattr("pathlib.Path.exists", lambda path: False)
                future.set_result(work(*arguments))
            return future

    assert [each.value for each in run_errands([1, 2], Distant()).values()] == [11, 12]


def test_something_else_as_executor_is_refused(monkeypatch):
    with pytest.raises(TypeError, match=r"not 4\. For a Dask cluster .* pass dask"):
        run_tasks(abs, {}, executor=4)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(TypeError, match=r"Dask is not installed.*claimzoo\[dask\]"):
        run_tasks(abs, {}, executor="dask")


@on("cluster")
def test_a_task_that_kills_workers_is_the_only_one_lost(executor):
    outcomes = run_errands([1, "die", 2, 3, 4], executor)
    assert [each.value for each in outcomes.values()] == [11, None, 12, 13, 14]
    assert "Every worker that ran it died" in outcomes["die"].failure
    executor.wait_for_workers(2)
