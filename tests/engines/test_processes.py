"""Threads, child processes, signals, imports and broken installations, each in a fresh interpreter."""

import math
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest
from support import run_python

import minares_gpu
from minares_gpu import gallery
from minares_gpu.core import resources

# Large enough that every pass is spread over threads.
PRELUDE = """
import hashlib, numpy as np
from minares_gpu import Solver, gallery, minares
A = gallery.neumann(40, 40, 25)

def digest(seed, solve=lambda b: minares(A, b, engine="numba")):
    b = np.random.default_rng(seed).standard_normal(40_000)
    result = solve(b)
    assert result.engine == "numba" and result.converged
    assert np.linalg.norm(b - b.mean() - A @ result.x) < 1e-7 * np.linalg.norm(b)
    return hashlib.sha256(result.x).hexdigest()
"""
LAYERS = ["default", "workqueue"]


def run(tmp_path, body, **environment):
    script = tmp_path / "script.py"
    script.write_text(
        PRELUDE + 'if __name__ == "__main__":\n' + textwrap.indent(textwrap.dedent(body), "    ")
    )
    return run_python(script, **{"NUMBA_NUM_THREADS": "2"} | environment)


@pytest.mark.parametrize("layer", LAYERS)
def test_threads_may_solve_at_once(tmp_path, layer):
    body = """
        from concurrent.futures import ThreadPoolExecutor
        shared = Solver(A, engine="numba")
        with ThreadPoolExecutor(4) as pool:
            apart = list(pool.map(digest, range(8)))
            together = list(pool.map(lambda seed: digest(seed, shared.solve), range(8)))
        print(apart == together == [digest(seed) for seed in range(8)])
    """
    assert run(tmp_path, body, NUMBA_THREADING_LAYER=layer) == "True\n"


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_may_solve_after_their_parent(tmp_path, start, layer):
    body = f"""
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        expected = [digest(seed) for seed in range(3)]
        with ProcessPoolExecutor(2, multiprocessing.get_context("{start}")) as pool:
            print(list(pool.map(digest, range(3))) == expected and digest(0) == expected[0])
    """
    assert run(tmp_path, body, NUMBA_THREADING_LAYER=layer) == "True\n"


def test_the_bits_depend_on_neither_the_run_nor_the_number_of_threads(tmp_path):
    assert len({run(tmp_path, "print(digest(0))", NUMBA_NUM_THREADS=count) for count in "123"}) == 1


def test_the_same_input_gives_the_same_bits(stack, rng):
    A, b = gallery.kkt(90, 30, 2), rng.standard_normal(122)
    assert stack.solve(A, b).x.tobytes() == stack.solve(A, b).x.tobytes()


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_ends_a_long_solve_and_the_next_one_works():
    body = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
announce = lambda step: step.iteration == 50 and print("running", flush=True)
try:
    minares(gallery.dirichlet(10**6), np.ones(10**6), monitor=announce)  # half a million iterations
except KeyboardInterrupt:
    print("interrupted", len(digest(0)))
"""
    with subprocess.Popen(
        [sys.executable, "-c", PRELUDE + body], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted 64\n"
        finally:
            process.kill()


def test_an_installation_with_nowhere_to_cache_works(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    package = Path(minares_gpu.__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (
        *(path.with_name("__pycache__") for path in copy.rglob("__init__.py")),
        tmp_path / "home",
    ):
        blocked.touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    out = run(
        tmp_path, "import minares_gpu; digest(0); print(minares_gpu.__file__)", NUMBA_CACHE_DIR="", **home
    )
    assert out.startswith(str(copy))
    assert not list(tmp_path.rglob("*.nbc"))


def test_compiled_code_is_loaded_from_disk(tmp_path):
    run(tmp_path, "digest(0)")
    log = run(tmp_path, "digest(0)", NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "saved" not in log


@pytest.mark.parametrize("sabotage", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
def test_without_a_working_numba_the_array_engine_serves_with_one_warning(tmp_path, sabotage):
    body = f"""
        import os, sys, warnings, minares_gpu.engines
        minares_gpu.engines._saved = 1e6  # as after many solves
        {sabotage}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = [minares(A, A @ np.arange(40_000.0), rtol=0.1) for _ in range(2)]
        print(*[(result.engine, result.converged) for result in results], len(caught), caught[0].message)
    """
    assert run(tmp_path, body).startswith("('array', True) ('array', True) 1 Numba does not work")


def test_neither_the_import_nor_a_toy_problem_loads_anything_heavy():
    script = "import sys, minares_gpu; minares_gpu.minares([[2]], [1]); print(*sys.modules)"
    assert not {"numba", "cupy", "matplotlib", "mpi4py", "torch", "jax"} & set(
        run_python("-c", script).split()
    )


def test_small_problems_take_numba_once_it_is_loaded_and_never_wait_for_a_compilation(tmp_path):
    body = """
        import sys
        small, b = gallery.dirichlet(10, 10), np.ones(100)
        print(minares(small, b).engine, "numba" in sys.modules)
        digest(0)
        print(minares(small, b).engine)
        print(minares(small.astype("complex64"), b).engine)
    """
    assert run(tmp_path, body, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "array False\nnumba\narray\n"


def test_many_small_solves_come_to_load_numba(tmp_path):
    run(tmp_path, "digest(0)")
    body = "print(*{minares(gallery.dirichlet(30, 30), np.ones(900)).engine: 0 for _ in range(400)})"
    assert run(tmp_path, body) == "array numba\n"


def test_with_an_empty_cache_a_short_solve_neither_compiles_nor_loads_numba(tmp_path):
    body = """
        import sys
        result = minares(A, np.cos(np.arange(40_000.0)), M="auto")
        print(result.preconditioner, result.converged, "numba" in sys.modules)
    """
    assert run(tmp_path, body, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "amg True False\n"


def test_with_an_empty_cache_small_eigenproblems_and_least_squares_do_not_load_numba(tmp_path):
    body = """
        import sys
        from minares_gpu import eigsh, lstsq, preconditioner
        K = gallery.dirichlet(30, 30)
        results = eigsh(K, 3, sigma=1.0), eigsh(K, 3, which="SA"), lstsq(K[:, :500], np.ones(900))
        preconditioner(K, "amg") @ np.ones(900)
        print(all(result.converged for result in results), "numba" in sys.modules)
    """
    assert run(tmp_path, body, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "True False\n"


def test_a_long_solve_changes_its_engine_on_the_way_and_keeps_its_iterates(tmp_path):
    run(tmp_path, "digest(0)")
    body = """
        import sys
        long, b, loaded = gallery.dirichlet(200_000), np.ones(200_000), set()
        result = minares(long, b, maxiter=700, monitor=lambda step: loaded.add("numba" in sys.modules))
        expected = minares(long, b, maxiter=700, engine="numba").x
        print(sorted(loaded), result.engine, np.allclose(result.x, expected))
    """
    assert run(tmp_path, body) == "[False, True] numba True\n"


def test_a_damaged_cache_is_repaired(tmp_path):
    body = """
        from minares_gpu.sparse.graphs import _maximise
        print(_maximise(0, 0, *[np.zeros(1, np.int32)] * 4))
    """
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    run(tmp_path, body, **fresh)
    (stored,) = (tmp_path / "cache").rglob("*.nbc")
    for damage in (b"", stored.read_bytes()[:-9]):
        stored.write_bytes(damage)
        assert "saved" in run(tmp_path, body, **fresh)
    assert "loaded" in run(tmp_path, body, **fresh)


def test_a_solve_may_outlive_the_main_thread(tmp_path):
    body = """
        import threading
        def late():
            threading.main_thread().join()
            for M in ("amg", "direct"):
                print(minares(gallery.neumann(300, 300), np.arange(9e4), M=M, engine="numba").converged)
        threading.Thread(target=late).start()
    """
    assert run(tmp_path, body) == "True\nTrue\n"


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
    ],
)
def test_threads_stay_within_the_quota_of_a_container(tmp_path, monkeypatch, files, quota):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_quota", resources._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert resources.cores() == (64 if quota == math.inf else 1)


@pytest.mark.parametrize(
    ("own", "folder", "limit", "used"),
    [
        ("0::/job", "job", "memory.max", "anon"),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_memory_limit_of_a_job_is_seen_under_both_versions_of_cgroups(
    tmp_path, monkeypatch, own, folder, limit, used
):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / limit).write_text("3000000")
    (tmp_path / folder / "memory.stat").write_text(f"file 5\n{used} 1000000\n")
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "OWN_GROUPS", tmp_path / "own")
    assert (resources.memory(), resources.free_memory()) == (3_000_000, 2_000_000)


def test_without_cgroups_and_ulimit_as_on_windows_the_memory_is_the_machines(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert resources.memory() == psutil.virtual_memory().total


def test_the_command_compiles_and_info_says_so():
    run_python("-m", "minares_gpu", "compile", "--dtypes", "float64", timeout=600)
    assert "compiled for float64" in run_python("-m", "minares_gpu", "info")


PARALLEL = """
        import numba
        @numba.njit(parallel=True, nogil=True)
        def theirs(v):
            total = 0.0
            for i in numba.prange(v.size):
                total += v[i]
            return total
        theirs(np.ones(1000))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
@pytest.mark.parametrize("layer", LAYERS)
def test_a_worker_that_is_forked_after_parallel_numba_code_may_import_us_and_solve(layer):
    script = f"""{textwrap.dedent("        import os, numpy as np" + PARALLEL)}
if not (child := os.fork()):
    exec({PRELUDE!r})
    os._exit(len(digest(0)))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert run_python("-c", script, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2") == "64\n"


@pytest.mark.parametrize("layer", LAYERS)
def test_another_thread_may_run_parallel_numba_code_during_a_solve(tmp_path, layer):
    body = """
        from concurrent.futures import ThreadPoolExecutor
        expected, v = digest(0), np.ones(100_000)
        with ThreadPoolExecutor(1) as pool:
            ours, totals = pool.submit(lambda: {digest(0) for _ in range(5)}), set()
            while not ours.done():
                totals.add(theirs(v))
        print(ours.result() == {expected}, totals)
    """
    assert run(tmp_path, PARALLEL + body, NUMBA_THREADING_LAYER=layer) == "True {100000.0}\n"


def test_an_operator_keeps_its_own_number_of_threads(tmp_path):
    body = """
        seen = set()
        def operator(v):
            seen.add((numba.get_num_threads(), theirs(np.ones(10))))
            return A @ v
        digest(0, lambda b: minares(operator, b, engine="numba"))
        print(seen)
    """
    assert run(tmp_path, PARALLEL + body, NUMBA_NUM_THREADS="16") == "{(16, 10.0)}\n"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no affinity mask")
def test_every_allowed_thread_works_from_the_first_iteration_and_none_outlives_the_solve(tmp_path):
    body = """
        import os, threading
        for mask in (sorted(os.sched_getaffinity(0))[:2], [min(os.sched_getaffinity(0))]):
            os.sched_setaffinity(0, mask)
            seen = set()
            count = lambda step: seen.add(threading.active_count())
            digest(0, lambda b: minares(A, b, engine="numba", monitor=count))
            print(seen == {len(mask)}, threading.active_count())
    """
    assert run(tmp_path, body) == "True 1\nTrue 1\n"


def test_a_solve_goes_on_when_no_thread_can_be_started(tmp_path):
    body = """
        import threading
        expected = digest(0)
        def refuse(thread):
            raise RuntimeError("can't start new thread")
        threading.Thread.start = refuse
        print(digest(0) == expected)
    """
    assert run(tmp_path, body) == "True\n"


def test_a_numba_whose_private_interface_has_changed_costs_one_warning():
    script = """
import warnings, numba.core.compiler
del numba.core.compiler.CompileResult._rebuild
from minares_gpu import engines, gallery, minares
engines._saved, A = float("inf"), gallery.dirichlet(40, 40)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = [minares(A, A.sum(axis=1), M=M) for M in (None, "amg")]
print(len(caught), *{(result.engine, result.converged) for result in results})
"""
    assert run_python("-c", script).strip() == "1 ('array', True)"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_fork_while_another_thread_solves_with_the_same_solver():
    script = """
import os, signal, threading
from minares_gpu import Solver, gallery
A, inside, parent = gallery.dirichlet(30, 30), threading.Event(), os.getpid()
def wait(step):
    if os.getpid() == parent: inside.set(); threading.Event().wait()
solver = Solver(A, monitor=wait)
threading.Thread(target=solver.solve, args=(A.sum(axis=1),), daemon=True).start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    print(abs(solver.solve(A.sum(axis=1)).x - 1).max() < 1e-6, flush=True)
else:
    os.wait()
os._exit(0)
"""
    assert run_python("-W", "ignore", "-c", script).strip() == "True"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("room", [60, 150, 230, 330, 480, 590, 680, 1200])
def test_under_a_limit_on_the_address_space_a_solve_ends_with_its_answer_or_a_memory_error(room):
    script = f"""
import resource, numpy as np, psutil
from minares_gpu import gallery, minares
A, x = gallery.dirichlet(100, 100, 100), np.cos(np.arange(1e6) ** 2)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + {room} * 2**20,) * 2)
try: print(np.linalg.norm(minares(A, A @ x, M="auto", rtol=1e-9).x - x) < 1e-5 * np.linalg.norm(x))
except MemoryError: print("MemoryError")
"""
    printed = run_python("-c", script, timeout=200, OPENBLAS_NUM_THREADS="2").strip()
    assert printed in (["True"] if room > 1000 else ["True", "MemoryError"])
