"""Archives among other programs, other systems, and paths that are not what they should be."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

import qcm
from qcm.archive import files, handles, lazy, runs, userblock
from qcm.stepping import flow
from tests.archive.test_streaming import stop
from tests.helpers import UP, X, Z

DATA = Path(__file__).parents[1] / "data"
TIMES = np.linspace(0, 3, 301)
RABI = {"model": [X], "state": UP, "times": TIMES, "method": "cf4", "dt": 0.01}
EXACT = np.stack([np.cos(TIMES), -1j * np.sin(TIMES)], axis=1)


@pytest.fixture(autouse=True)
def many_commits(monkeypatch):
    monkeypatch.setattr(flow, "_FRAME_ENTRIES", 16)
    monkeypatch.setattr(runs, "_INTERVAL", 0)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    monkeypatch.setattr(files, "_POLL", 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def assert_rabi(result, complete=True):
    assert result.complete == complete
    assert np.asarray(result.states) == pytest.approx(EXACT[: len(result.times)], abs=1e-12)


def sweep(path, broken=()):
    def model(rate):
        return [(X, np.nan if rate in broken else rate)]

    return qcm.sweep(model, UP, [0, 1], {"rate": [1, 2, 3]}, archive=path, observables={"z": Z})


def annotate(path):
    with h5py.File(path, "a") as file:
        file.attrs["note"] = "mine"
        file["times"].attrs["unit"] = np.bytes_("ns")
        file["lab/field"] = np.arange(5000)
        file["alias"] = h5py.SoftLink("/lab/field")


def assert_annotated(path):
    with h5py.File(path) as file:
        assert (file.attrs["note"], file["times"].attrs["unit"]) == ("mine", b"ns")
        assert np.array_equal(file["alias"], np.arange(5000))


class TestH5py:
    def test_appending_to_a_stopped_run_loses_nothing_of_either(self, path):
        stop(path, **RABI)
        count = len(qcm.load(path).times)
        annotate(path)
        assert len(qcm.load(path).times) == count > 1
        assert_rabi(qcm.load(path), complete=False)
        assert_rabi(qcm.resume(path))
        assert_annotated(path)

    def test_appending_to_a_stopped_sweep(self, path):
        with pytest.warns(UserWarning, match="1 of 3 points failed"):
            sweep(path, broken=[2])
        annotate(path)
        assert qcm.load(path).final_states[::2, 0] == pytest.approx(np.cos([1, 3]))
        assert sweep(path).final_states[:, 0] == pytest.approx(np.cos([1, 2, 3]))
        assert_annotated(path)

    def test_appending_while_the_run_goes_on(self, path):
        def look(t, state):
            if t == TIMES[50]:
                annotate(path)
            return t

        assert_rabi(qcm.propagate(**RABI, archive=path, observables={"t": look}))
        assert_annotated(path)

    @pytest.mark.parametrize("locking", [True, False])
    def test_a_file_left_open_while_the_journal_outgrows_its_room(self, path, locking):
        held = []

        def look(t, state):
            if t == TIMES[20]:
                held.append(h5py.File(path, "a", locking=locking))
            if t == TIMES[-20]:
                held[0]["late"] = np.arange(5000)
                held[0].close()
            return t

        with pytest.warns(UserWarning, match="open for writing elsewhere"):
            assert_rabi(qcm.propagate(**RABI, archive=path, observables={"t": look}))

    def test_it_cannot_begin_to_write_while_the_header_moves(self, path, monkeypatch):
        refused = []

        def intrude(*arguments):
            with pytest.raises(OSError, match="lock") as caught:
                h5py.File(path, "r+", locking=True)
            refused.append(caught)
            files.copy_range(*arguments)

        monkeypatch.setattr(userblock, "copy_range", intrude)
        assert_rabi(qcm.propagate(**RABI, archive=path))
        assert refused

    def test_an_addition_under_a_name_that_qcm_needs(self, path):
        stop(path, **RABI)
        with h5py.File(path, "a") as file:
            file["states"] = [7]
        with pytest.warns(UserWarning, match="yours is now 'states_'"):
            assert_rabi(qcm.resume(path))
        with h5py.File(path) as file:
            assert file["states_"][0] == 7

    def test_a_journal_of_format_1_is_safe_once_resumed(self, path, monkeypatch):
        shutil.copy(DATA / "format-1" / "stopped.h5", path)
        before = qcm.load(path)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(runs.RunWriter, "add", lambda *_: 1 / 0)
            qcm.resume(path)
        annotate(path)
        assert np.array_equal(qcm.load(path).states, before.states)
        assert qcm.resume(path).complete


class TestGrowing:
    def test_a_failure_at_any_write_loses_nothing(self, path):
        write = files.write_all
        for room in range(100):
            budget = iter(range(room))

            def write_or_tear(file, data, budget=budget):
                if next(budget, None) is None:
                    write(file, bytes(data)[: len(data) // 2])
                    raise OSError(errno.ENOSPC, "full")
                write(file, data)

            with pytest.MonkeyPatch.context() as patch, suppress(OSError):
                for module in (files, userblock):
                    patch.setattr(module, "write_all", write_or_tear)
                qcm.propagate(**RABI, archive=path, overwrite=True)
                break
            assert_rabi(qcm.load(path), complete=False)
            assert_rabi(qcm.resume(path))
        assert 2 < room < 99

    def test_half_a_copy_left_by_a_kill_is_never_taken_for_the_header(self, path):
        stop(path, **RABI)
        with open(path, "r+b", buffering=0) as file:
            at = userblock.find_hdf5(file)
            files.copy_range(file, at, file, 2 * at, 100)
            assert userblock.make_room(file, 4 * at)
        assert_rabi(qcm.resume(path))

    def test_a_reader_follows_a_header_that_moves_under_it(self, path, monkeypatch):
        stop(path, **RABI)
        get = h5py.Group.__getitem__

        def move_first(group, name):
            if name == "description":
                monkeypatch.setattr(h5py.Group, "__getitem__", get)
                with open(path, "r+b", buffering=0) as file:
                    at = userblock.find_hdf5(file)
                    userblock.make_room(file, 2 * at)
                    file.seek(at)
                    file.write(bytes(at))
            return get(group, name)

        monkeypatch.setattr(h5py.Group, "__getitem__", move_first)
        assert_rabi(qcm.load(path), complete=False)

    def test_a_limit_on_the_file_size_between_two_powers_of_two(self, path):
        script = """
import resource, sys
import numpy as np, qcm
from qcm.archive import runs
from qcm.stepping import flow
runs._INTERVAL, flow._FRAME_ENTRIES = 0, 2000
def run(count, **more):
    times = np.arange(count) / 100
    qcm.propagate([[[0, 1], [1, 0]]], [1, 0], times, method="cf4", dt=0.01, **more)
run(2)
resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))
run(18_000, archive=sys.argv[1] + ".fits")
run(22_000, archive=sys.argv[1])
"""
        done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
        assert f"File too large: '{path}'" in done.stderr
        assert qcm.load(f"{path}.fits").complete
        annotate(path)
        assert len(qcm.load(path).times) > 18_000
        result = qcm.resume(path)
        assert result.states[:, 0] == pytest.approx(np.cos(result.times), abs=1e-9)
        assert_annotated(path)


@pytest.fixture
def windows(monkeypatch):
    """No open file can be renamed, replaced or removed. Gives the names that were refused."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("the mock finds open files in /proc")
    refused = []

    def guarded(action):
        def act(*paths, **options):
            opened = {os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()}
            for name in opened & set(map(os.path.realpath, paths)):
                refused.append(os.path.basename(name))
                raise PermissionError(errno.EACCES, "Access is denied", name)
            return action(*paths, **options)

        return act

    for name in ("replace", "rename", "unlink", "remove"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return refused


class TestWhereOpenFilesStay:
    @pytest.mark.parametrize("block", [64, lazy.BLOCK], ids=["large", "small"])
    def test_runs_and_sweeps_end(self, path, windows, monkeypatch, block):
        monkeypatch.setattr(lazy, "BLOCK", block)
        assert_rabi(qcm.propagate(**RABI, archive=path))
        stop(path, **RABI, overwrite=True)
        assert_rabi(qcm.resume(path))
        shutil.copy(DATA / "format-1" / "stopped.h5", path)
        assert qcm.resume(path).complete
        path.unlink()
        with pytest.warns(UserWarning, match="1 of 3 points failed"):
            sweep(path, broken=[2])
        assert sweep(path).complete
        assert path.name not in windows
        assert os.listdir(path.parent) == [path.name]

    def test_states_on_disk_outlive_their_file(self, path, windows, monkeypatch):
        monkeypatch.setattr(lazy, "BLOCK", 64)
        stop(path, **RABI)
        part = qcm.load(path)
        whole = qcm.resume(path)
        whole.save(path, overwrite=True)
        qcm.propagate([Z], UP, [0, 1], archive=path, overwrite=True)
        assert_rabi(part, complete=False)
        assert_rabi(whole)
        assert os.listdir(path.parent) == [path.name]

    def test_another_programs_hold_is_named_and_costs_nothing(self, path, windows):
        stop(path, **RABI)
        with open(path, "rb"), pytest.raises(PermissionError, match=r"close it.*run\.h5"):
            qcm.resume(path)
        assert len(qcm.load(path).times) == len(TIMES)
        assert_rabi(qcm.resume(path))

    def test_a_closed_reader_never_reads_another_file(self, path):
        path.write_text("old")
        handle = handles.Handle(str(path))
        handle.close()
        assert handle.file.read() == b"old"
        handle.close()
        path.with_suffix(".new").write_text("new")
        path.with_suffix(".new").replace(path)
        with pytest.raises(ValueError, match="replaced"):
            handle.file.read()


@pytest.mark.filterwarnings("ignore:flock not supported")
class TestWithoutFlock:
    def refuse(self, monkeypatch, code):
        def flock(*_):
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)

    def test_a_lock_left_by_a_kill(self, path, monkeypatch):
        self.refuse(monkeypatch, errno.ENOSYS)
        stop(path, **RABI)
        lock = path.with_name(".run.h5.lock")
        lock.write_text("1\nanother-host\n")
        with pytest.raises(OSError, match=f"delete {lock}"):
            qcm.resume(path)
        lock.unlink()
        assert_rabi(qcm.resume(path))

    @pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
    def test_a_file_system_that_refuses_locks(self, path, monkeypatch, code):
        self.refuse(monkeypatch, code)
        with pytest.raises(OSError, match=r"\.run\.h5\.lock.*use a disk that has file locks"):
            qcm.propagate(**RABI, archive=path)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_worker_that_outlives_its_killed_parent_does_not_keep_the_lock(path):
    script = """
import os, sys
from qcm.archive.files import Claim
with Claim(sys.argv[1]):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as parent:
        assert parent.stdout.readline() == b"forked\n" and parent.wait() == 0
        assert_rabi(qcm.propagate(**RABI, archive=path))


WRITERS = pytest.mark.parametrize(
    "write",
    [
        lambda path: qcm.propagate(**RABI).save(path, overwrite=True),
        lambda path: qcm.propagate(**RABI, archive=path, overwrite=True),
        lambda path: qcm.sweep(lambda a: [X], UP, [0, 1], {"a": [1]}, None, path, overwrite=True),
    ],
    ids=["save", "stream", "sweep"],
)


class TestPaths:
    @WRITERS
    def test_only_a_regular_file_is_replaced(self, path, write):
        os.mkfifo(path)
        path.with_name("link").symlink_to(path)
        for target in (path, path.with_name("link")):
            with pytest.raises(OSError, match=f"expected a regular file.*{target.name}"):
                write(target)
        with pytest.raises(ValueError, match="not a regular file"):
            qcm.load(path)
        assert path.is_fifo()
        assert sorted(os.listdir(path.parent)) == ["link", "run.h5"]

    @WRITERS
    @pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
    def test_the_mode_is_kept(self, path, write, mode):
        path.touch()
        path.chmod(mode)
        write(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode
        assert qcm.load(path).complete

    def test_an_unfinished_run_is_as_private_as_what_it_replaced(self, path):
        path.touch(0o400)
        stop(path, **RABI, overwrite=True)
        assert stat.S_IMODE(path.stat().st_mode) == 0o600

    @WRITERS
    def test_a_loop_of_links(self, path, write):
        path.symlink_to(path)
        for act in (write, qcm.load, qcm.resume, lambda path: write(path / "inner.h5")):
            with pytest.raises(OSError, match=r"run\.h5") as caught:
                act(path)
            assert caught.value.errno == errno.ELOOP

    @WRITERS
    def test_a_link_is_followed_and_a_left_draft_is_not(self, path, write):
        other = path.with_name("other")
        other.write_text("kept")
        path.with_name(".run.h5.draft").symlink_to(other)
        path.with_name("link").symlink_to(path)
        write(path.with_name("link"))
        assert qcm.load(path).complete
        assert other.read_text() == "kept"
