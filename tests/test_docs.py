"""The code in the README, the manual and examples/ runs, and prints what the pages say."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qcm
from benchmarks.steady_survey import kerr_state
from docs.website import CONTENTS, gather
from qcm.modelfile.problem import read_problem

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if any(kind == language for kind, _ in blocks(page))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_prints_the_text_that_follows_it(page, capsys):
    names, found = {}, blocks(page)
    for (kind, code), (next_kind, text) in zip(found, [*found[1:], ("", "")], strict=True):
        if kind == "python":
            exec(code, names)
            assert capsys.readouterr().out == (text if next_kind == "text" else "")


@pages_with("toml")
def test_model_files(page):
    for text in (text for kind, text in blocks(page) if kind == "toml"):
        Path("m.toml").write_text(text, "utf-8")
        *problem, options = read_problem(Path("m.toml"))
        assert qcm.propagate(*problem, **options).error_estimate <= options["tol"]


def test_commands():
    lines = (line for page in PAGES for kind, text in blocks(page) for line in text.splitlines())
    script = "\n".join(line for line in lines if line.startswith("qcm "))
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], env={**os.environ, "PATH": path}, check=True)
    assert sorted(os.listdir("runs")) == ["packet.csv", "packet.h5", "packet.png"]


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, (page.name, anchor)


def test_the_gallery_has_every_example_with_its_picture():
    sections = (ROOT / "docs" / "gallery.md").read_text("utf-8").split("\n#")
    for script in sorted(ROOT.glob("examples/*.py")):
        found = [text for text in sections if f"(../examples/{script.name})" in text]
        assert len(found) == 1, f"docs/gallery.md needs one entry for {script.name}"
        assert "savefig" not in script.read_text("utf-8") or "](images/" in found[0], script.name


def test_the_website_gets_every_page_and_the_scripts_that_they_link_to(tmp_path):
    listed = [name for names in CONTENTS.values() for name in names]
    assert sorted(listed) == sorted(page.stem for page in PAGES[1:])
    gather(ROOT, tmp_path)
    assert "](examples/index.md)" in Path("index.md").read_text("utf-8")
    assert "](../examples/mollow.py.md)" in Path("docs/gallery.md").read_text("utf-8")
    assert "qcm.spectrum(" in Path("examples/mollow.py.md").read_text("utf-8")


def test_the_website_refuses_a_link_to_a_missing_script(tmp_path):
    Path("README.md").write_text("`f[k](x)` is code, but [this](examples/gone.py) is a link.")
    with pytest.raises(FileNotFoundError, match=r"links to examples/gone\.py"):
        gather(tmp_path, tmp_path / "pages")


def example(name, run_name="__main__"):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)


def test_demo_runs_twice():
    assert example("demo")["comparison"].distance < 1e-7
    example("demo")
    assert sorted(os.listdir("runs")) == ["demo-1.h5", "demo-2.h5"]


def test_charge():
    assert example("charge")["gamma"][-1] == pytest.approx(np.cosh(2), abs=1e-7)


def test_mathieu():
    names = example("mathieu")
    a, trace = names["a"], names["trace"]
    assert trace[:, 0] == pytest.approx(
        2 * np.cos(np.pi * np.sqrt(a + 0j)).real, rel=1e-5, abs=1e-5
    )


def test_anharmonic():
    result = example("anharmonic")["result"]
    assert result.expect["E"][-1] > 15
    assert np.abs(result.states[:, -10:]).max() < 1e-6  # The basis is large enough.


def test_tunnelling():
    result = example("tunnelling")["result"]
    assert result.drift[len(result.times) // 2] < 1e-3 < 0.5 < result.drift[-1]


def test_cat_decay():
    names = example("cat_decay")
    result, size = names["result"], 2 * names["ALPHA"] ** 2
    left = np.exp(-names["KAPPA"] * result.times)
    parity = (np.exp(-size * left) + np.exp(-size * (1 - left))) / (1 + np.exp(-size))
    assert result.expect["parity"] == pytest.approx(parity, abs=1e-7)
    assert names["wigner"](result.states[10], np.zeros(1)) == pytest.approx(parity[10] / np.pi)


def test_bistability():
    names = example("bistability")
    for drive, photons in zip(names["drives"], names["photons"], strict=True):
        exact = kerr_state(names["DETUNING"], names["KERR"], drive, names["LEVELS"])
        assert photons == pytest.approx(exact.diagonal().real @ np.arange(len(exact)), abs=1e-6)
    assert names["bunching"].max() > 3 and names["photons"][-1] > 14


def test_mollow():
    names = example("mollow")
    omegas, light, rabi = names["omegas"], names["spectra"][-1], names["DRIVES"][-1]
    side = light * (omegas > rabi / 2)
    assert omegas[side.argmax()] == pytest.approx(rabi, rel=0.02)
    assert light.max() / side.max() == pytest.approx(3, rel=0.05)
    assert names["coherences"][-1][[0, -1]] == pytest.approx([0, 1], abs=0.01)


def test_quantum_jumps():
    names = example("quantum_jumps")
    runs, exact = names["runs"], names["exact"]
    distance = abs(runs.expect["excited"] - exact.expect["excited"])
    assert (distance < 4 * runs.standard_error["excited"] + 1e-3).all()
    assert names["waits"].min() > 0 and np.mean(names["waits"] < 0.2) < 0.01


def test_double_slit():
    names = example("double_slit")
    model, state = names["model"], names["result"].states[-3]
    x, y = model.coordinates.values()
    behind = (np.abs(state.reshape(model.shape)) ** 2) * (x[:, None] > 4)
    angles = np.arctan2(y, np.maximum(x, 1)[:, None])
    first = 2 * np.pi / (names["MOMENTUM"] * names["SEPARATION"])  # d·sin θ = λ
    middle, dark, bright = (
        behind[np.abs(np.sin(angles) - n * first) < 0.04].sum() for n in (0, 0.5, 1)
    )
    assert middle > bright > 4 * dark
    assert names["result"].grid_error < 1e-3
    assert Path("runs/double-slit.gif").read_bytes().startswith(b"GIF")


def test_high_harmonics():
    names = example("high_harmonics")
    relative, power = names["order"] / names["cutoff"], names["power"]
    plateau, edge, beyond = (power[np.abs(relative - r) < 0.1].max() for r in (0.5, 0.9, 1.7))
    assert edge > plateau / 100 > 1e3 * beyond


def test_frozen_tunnelling():
    names = example("frozen_tunnelling")
    assert names["levels"][:, 1] == pytest.approx(
        np.abs(names["j0"](names["ratios"])) / 2, abs=2e-3
    )
    free, frozen = names["left"].values()
    assert free.min() < 0.01 and frozen.min() > 0.99


def test_x_gate():
    names = example("x_gate")
    assert max(names["infidelities"]) < 1e-4 and names["best"].value <= 1e-4


def test_cnot():
    names = example("cnot")
    assert names["infidelity"] == pytest.approx(names["best"].value, abs=1e-7)
    assert names["infidelity"] < 1e-4
    assert np.abs([*names["best"].parameters.values()]).max() <= 2 * np.pi * 0.03


def test_morse_ladder():
    assert example("morse_ladder")["population"] > 0.999


def test_paper_figures(capsys):
    names = example("paper_figures", "imported")["main"].__globals__
    names["STEPS"], names["CASES"] = np.array([200, 400]), dict.fromkeys("abc", (10, 5))
    names["REPEATS"] = 1
    names["main"](Path("figures"))
    rows = re.findall(r"`(\w+)` \| (\d+)", capsys.readouterr().out)
    costs = {method: int(cost) for method, cost in rows}
    assert (
        costs["pade20_6"] < costs["cay13_6"] < costs["cay5_4"] < costs["cay3_4"] < costs["cay1_2"]
    )
    assert len(os.listdir("figures")) == 3
