"""Summaries, tables, plots, saved results and checkpoints."""

import dataclasses
import json
import zipfile

import chex
import jax
import maketables
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from samples import FIXTURES, PAPER, N, awkward, dataset

import bundlejax as bj
from bundlejax.execution import plan
from bundlejax.inference import bootstrap
from bundlejax.storage import archive
from bundlejax.storage.results import with_options_of

pytestmark = pytest.mark.slow

RUN = PAPER | {"replicates": 16, "seed": 7}


@pytest.fixture(scope="module")
def results():
    return bj.estimate(dataset(), **RUN)


@pytest.fixture(scope="module")
def lad_results():
    return bj.estimate(dataset(), "lad", 4, first_stage=bj.KernelRegression(2, 0.8), bounds=(-5, 5))


def test_estimate_is_the_pure_functions(results):
    data, key = dataset(), jax.random.key(7)
    fit = bj.mrc(data, **PAPER)
    draws, table = bj.bootstrap(key, fit, data, 16), results.tidy()
    np.testing.assert_array_equal(table["estimate"], fit.coef)
    np.testing.assert_array_equal(table[["conf_low", "conf_high"]], bj.confint(draws))
    np.testing.assert_array_equal(
        results.tidy(0.8, "basic")["conf_low"], bj.confint(draws, 0.8, "basic")[:, 0]
    )
    assert results.test.pvalue == bj.interaction_test(key, fit, data, 16).pvalue
    assert table["parameter"].tolist() == ["beta", "beta", "gamma", "gamma"]
    assert table["std_error"].isna().tolist() == [True, False, True, False]


def test_summary_holds_the_diagnostics(results, lad_results):
    text = " ".join(results.summary().split())
    both = np.asarray(dataset().y).all(1).mean()
    for part in (
        f"{results.fit.beta[1]:.3f}",
        f"1+2: {both:.1%}",
        f"Effective pairs beta: {results.fit.effective_pairs[0]:,.0f}",
        f"beta: {N ** (-1 / 8) * np.log(N) ** (1 / 6):.3g} sd (order 6)",
        "Matched exactly x2",
        "certified global",
        f"p = {results.test.pvalue:.3f}",
        "on a bound",
    ):
        assert part in text
    assert "no theory" in lad_results.summary() and "not certified" in lad_results.summary()


def test_weak_identification_gets_advice(results):
    flipped = dataclasses.replace(
        results.draws, coef=results.draws.coef.at[:8, 2].set(-1), status=np.ones(16, int)
    )
    no_effect = dataclasses.replace(results.test, pvalue=0.4)
    text = " ".join(dataclasses.replace(results, draws=flipped, test=no_effect).summary().split())
    for part in (
        "changes sign in 50%",
        "100% of the replicates lie on a bound",
        "either sign",
        "do not interpret",
    ):
        assert part in text


def test_without_replicates_there_are_no_intervals():
    plain = bj.estimate(dataset(), replicates=0, **PAPER)
    assert plain.draws is None and plain.test is None
    assert plain.tidy()["conf_low"].isna().all() and "nan" not in plain.summary()


def test_names_are_escaped(results):
    name = r"<b>R&D</b> 5%_|$x$\in"
    named = dataclasses.replace(
        results, fit=dataclasses.replace(results.fit, names=("a", name, "c", "d"))
    )
    assert "&lt;b&gt;R&amp;D&lt;/b&gt;" in named._repr_html_() and "<b>R" not in named._repr_html_()
    assert (
        r"R\&D\textless{}/b\textgreater{} 5\%\_\textbar{}\$x\$\textbackslash{}in"
        in named.to_latex()
    )
    assert named.to_latex().splitlines()[5].count(" & ") == 4
    row = named.to_markdown().splitlines()[3]
    assert row.replace(r"\|", "").count("|") == 6 and r"\<b\>" in row


def test_maketables_reads_results(results, lad_results):
    latex = maketables.ETable([results, lad_results]).make(type="tex")
    assert f"{results.fit.beta[1]:.3f}" in latex and f"{lad_results.fit.rho[0, 0]:.3f}" in latex
    assert f"({results.tidy().std_error[1]:.3f})" in latex and str(N) in latex


def test_plots_show_the_numbers(results, lad_results):
    for one, best in ((results, np.max), (lad_results, np.min)):
        profile = one.plot().axes[0].lines[0]
        assert best(profile.get_ydata()) == pytest.approx(float(one.fit.criterion[0]), rel=1e-3)
    place = profile.get_xdata()[10]
    assert (
        place < lad_results.fit.beta[1] and profile.get_ydata()[10] > lad_results.fit.criterion[0]
    )

    grid, values = results.plot("profile").axes[0].lines[0].get_data()
    direct = bj.criteria.goods_score([results.fit.beta[0], grid[10]], dataset(), tuning="paper")
    assert values[10] == pytest.approx(float(direct), rel=1e-4)
    assert (
        0 < sum(bar.get_height() for bar in results.plot("bootstrap").axes[0].containers[0]) <= 16
    )
    refits = results.plot("bandwidth").axes[1].lines[0].get_ydata()
    assert (
        refits[2] == pytest.approx(float(results.fit.gamma[1]), abs=1e-4) and len(set(refits)) > 1
    )
    compared = bj.plot_coefficients({"rank": results, "LAD": lad_results})
    assert [axes.get_xlabel() for axes in compared.axes] == ["x2", "w2", "s1[1]", "s1[2]"]
    pyplot.close("all")


@pytest.mark.parametrize("which", ["results", "lad_results"])
def test_saved_results_come_back_whole(which, request, tmp_path):
    original = request.getfixturevalue(which)
    original.save(tmp_path / "fit.bjx")
    loaded = bj.load(tmp_path / "fit.bjx")
    # Nothing that is for a single row is saved.
    fit = dataclasses.replace(original.fit, probabilities=None)
    chex.assert_trees_all_equal(
        (loaded.fit, loaded.draws, loaded.test), (fit, original.draws, original.test)
    )
    assert loaded.summary() == original.summary()
    assert [path.name for path in tmp_path.iterdir()] == ["fit.bjx"]
    again = bj.bootstrap(jax.random.key(loaded.seed), loaded.fit, dataset(), len(loaded.draws.coef))
    np.testing.assert_array_equal(again.coef, original.draws.coef)
    assert loaded.plot().axes
    with pytest.raises(bj.DataError, match="Pass data="):
        loaded.plot("profile")
    pyplot.close("all")


def test_a_custom_optimizer_is_not_silently_replaced(results, tmp_path):
    settings = dataclasses.replace(
        results.fit._settings, optimizer=bj.Smoothed(optax.sgd(0.1), starts=3)
    )
    fit = dataclasses.replace(results.fit, _state=results.fit._state._replace(settings=settings))
    dataclasses.replace(results, fit=fit).save(tmp_path / "fit.bjx")
    restored = bj.load(tmp_path / "fit.bjx").fit._settings.optimizer
    assert restored.starts == 3
    with pytest.raises(bj.DataError, match="Fit again"):
        restored.optimizer.init(None)
    # A checkpoint's fit gets the caller's own back.
    mended = with_options_of(fit, bj.load(tmp_path / "fit.bjx").fit)
    assert mended._settings.optimizer is settings.optimizer


@pytest.mark.parametrize("name", ["mrc", "max_score", "lad"])
def test_version_1_files_open(name):
    loaded = bj.load(FIXTURES / f"{name}-v1.bjx")
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())[name]
    assert (list(loaded.fit.names), loaded.seed) == (expected["names"], 7)
    np.testing.assert_allclose(loaded.fit.coef, expected["coef"], rtol=1e-6)
    np.testing.assert_allclose(loaded.draws.coef[-1], expected["last_draw"], rtol=1e-6)
    assert name in loaded.summary()


def test_version_2_files_open():
    expected, loaded = (
        json.loads((FIXTURES / "expected-v2.json").read_text()),
        bj.load(FIXTURES / "sieve-v2.bjx"),
    )
    np.testing.assert_allclose(loaded.tidy().conf_high, expected["conf_high"], rtol=1e-5)
    slopes = loaded.effects("x1", data=awkward(False)).estimate
    np.testing.assert_allclose(slopes, expected["effects"], rtol=1e-3)


def rewrite_header(path, **changes):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | changes)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)


def test_damaged_and_newer_files_are_refused(results, tmp_path):
    path = tmp_path / "fit.bjx"
    results.save(path)
    whole = path.read_bytes()
    for content in (
        b"",
        b"price,y\n",
        whole[:-40],
        whole[:200] + bytes([whole[200] ^ 1]) + whole[201:],
    ):
        path.write_bytes(content)
        with pytest.raises(bj.DataError, match="damaged"):
            bj.load(path)
    for changes, message in (
        ({"settings": {}}, "damaged"),
        ({"version": archive.VERSION + 1}, "Upgrade"),
    ):
        path.write_bytes(whole)
        rewrite_header(path, **changes)
        with pytest.raises(bj.DataError, match=message):
            bj.load(path)


def test_a_failed_write_keeps_the_old_file(results, tmp_path, monkeypatch):
    path = tmp_path / "fit.bjx"
    path.write_bytes(b"earlier")

    def disk_full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(archive.os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"earlier"]


def test_an_interrupted_bootstrap_resumes_to_the_same_draws(results, tmp_path, monkeypatch):
    path, run_batch, started = tmp_path / "progress", bootstrap._Run.replicates, []

    def interrupted(run, numbers):
        if numbers[0] > 0:
            raise KeyboardInterrupt
        return run_batch(run, numbers)

    def watched(run, numbers):
        started.append(int(numbers[0]))
        return run_batch(run, numbers)

    monkeypatch.setattr(plan, "usable_cores", lambda: 2)
    monkeypatch.setattr(bootstrap._Run, "replicates", interrupted)
    longer = RUN | {"replicates": 32, "batch_size": 8, "checkpoint": path, "test": False}
    with pytest.raises(KeyboardInterrupt):
        bj.estimate(dataset(), **longer)
    so_far = bj.load(path)
    np.testing.assert_array_equal(so_far.draws.coef, results.draws.coef[:8])
    assert "8 replicates" in so_far.summary() and so_far.tidy().std_error.count() > 0
    monkeypatch.setattr(bootstrap._Run, "replicates", watched)
    continued = bj.estimate(dataset(), **longer)
    # A batch of the interrupted run may start late, in the background.
    assert set(started) == {8, 16, 24}
    np.testing.assert_array_equal(
        continued.draws.coef, bj.estimate(dataset(), **longer | {"checkpoint": None}).draws.coef
    )
    np.testing.assert_array_equal(continued.draws.coef[:16], results.draws.coef)
    assert bj.load(path).summary() == continued.summary()


def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(results, tmp_path):
    path = tmp_path / "progress"
    bj.estimate(dataset(), checkpoint=path, **RUN)
    written = path.read_bytes()
    for data, changes, cause in (
        (dataset(1), {}, "data"),
        (dataset(), {"seed": 8}, "seed"),
        (dataset(), {"bounds": (-6, 6)}, "bounds"),
        (dataset(), {"tuning": "auto"}, "settings"),
    ):
        with pytest.raises(bj.DataError, match=f"differs in its {cause}"):
            bj.estimate(data, checkpoint=path, **RUN | changes)
        assert path.read_bytes() == written
    results.save(tmp_path / "fit.bjx")
    for content, message in (
        (written[:300], "damaged"),
        ((tmp_path / "fit.bjx").read_bytes(), "not a checkpoint"),
    ):
        path.write_bytes(content)
        with pytest.raises(bj.DataError, match=message):
            bj.estimate(dataset(), checkpoint=path, **RUN)
        assert path.read_bytes() == content
