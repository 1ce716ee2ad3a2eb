"""Checkpoints, budgets and limits."""

import errno
import os
import re
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from samples import market_frame

import bundlejax as bj
from bundlejax.estimators.registry import ESTIMATORS
from bundlejax.execution.runtime import on_host_cores
from bundlejax.inference import bootstrap
from bundlejax.storage import archive, checkpoint


def run(data, path, replicates=16, **options):
    return bj.estimate(data, "sieve", replicates, link="logit", checkpoint=path, **options)


def read(frame, **model):
    return bj.from_frame(frame, ["a", "b"], x="price + size", **model)


def test_a_checkpoint_outlasts_the_last_bit_and_no_edit(tmp_path):
    frame, path = market_frame(), tmp_path / "run"
    first = run(read(frame, cluster="store"), path)
    rounded = read(frame.assign(price_a=frame.price_a * (1 + 4e-16)), cluster="store")
    np.testing.assert_array_equal(run(rounded, path, 32).draws.coef[:16], first.draws.coef)
    for column, change in (("price_b", 0.001), ("y_a", 1 - 2 * frame.y_a[0]), ("store", 1)):
        edited = frame.assign(**{column: frame[column] + change * (frame.index == 0)})
        with pytest.raises(bj.DataError, match="differs in its data"):
            run(read(edited, cluster="store"), path)
    assert os.listdir(tmp_path) == ["run"]


def test_a_second_run_is_refused_and_a_dead_ones_lock_is_not(tmp_path):
    data, path = read(market_frame()), tmp_path / "run"
    with checkpoint._locked(path), pytest.raises(bj.DataError, match="Another run is using"):
        run(data, path)
    others = f".run.2.{'a' * 32}.partial"
    for name in (".run.lock", f".run.{'a' * 32}.partial", others):
        (tmp_path / name).touch()
    assert len(run(data, path).draws.coef) == 16
    assert sorted(os.listdir(tmp_path)) == [others, "run"]


def test_a_bad_path_is_refused_before_the_fit(tmp_path, monkeypatch):
    data = read(market_frame())
    run(data, tmp_path / "finished")
    monkeypatch.setattr(
        tempfile, "TemporaryFile", mock.Mock(side_effect=PermissionError(13, "Denied"))
    )
    assert len(run(data, tmp_path / "finished").draws.coef) == 16
    monkeypatch.setattr(type(ESTIMATORS["sieve"]), "fit", None)
    with pytest.raises(bj.DataError, match="differs in its settings"):
        run(data, tmp_path / "finished", sign=1)
    with pytest.raises(IsADirectoryError, match="is a folder"):
        run(data, tmp_path)
    with pytest.raises(PermissionError, match="Nothing can be written"):
        run(data, tmp_path / "run")


def test_a_large_checkpoint_is_written_seldom_and_when_interrupted(tmp_path, monkeypatch):
    data, sizes, write = read(market_frame()), [], archive.write

    def counting(path, kind, header, arrays):
        sizes.append(len(arrays["draws.coef"]))
        write(path, kind, header, arrays)

    def batch(self, numbers, replicates=bootstrap._Run.replicates):
        if numbers[0] > 30_000:
            raise KeyboardInterrupt
        return replicates(self, numbers)

    monkeypatch.setattr(archive, "write", counting)
    monkeypatch.setattr(checkpoint, "_WRITING_SHARE", 1e-9)
    monkeypatch.setattr(bootstrap._Run, "replicates", batch)
    with pytest.raises(KeyboardInterrupt):
        run(data, tmp_path / "run", 40_000)
    assert sizes[-1] > 30_000 > 4000 > sizes[-2]


def test_a_file_that_is_briefly_locked_or_has_a_foreign_group(tmp_path, monkeypatch):
    results, path = run(read(market_frame()), None), tmp_path / "fit.bjx"
    results.save(path)
    replace = mock.Mock(wraps=os.replace, side_effect=[PermissionError(13, "Denied"), mock.DEFAULT])
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(
        os, "chown", chown := mock.Mock(side_effect=OSError(errno.EINVAL, "")), raising=False
    )
    stat = os.stat
    monkeypatch.setattr(
        os,
        "stat",
        lambda name, **k: (
            mock.Mock(st_gid=-1) if str(name).endswith(".partial") else stat(name, **k)
        ),
    )
    results.save(path)
    monkeypatch.undo()
    assert replace.call_count == 2 and chown.called and bj.load(path).summary() == results.summary()


def peak_of(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_file_of_another_kind_is_not_read(tmp_path):
    with open(tmp_path / "sales.csv", "wb") as file:
        file.truncate(10**8)

    def load():
        with pytest.raises(bj.DataError, match="is not a bundlejax"):
            bj.load(tmp_path / "sales.csv")

    assert peak_of(load) < 10**6


@pytest.mark.extended
@pytest.mark.parametrize(("n", "levels"), [(60_000, 3), (4000, 100)])
def test_the_budget_bounds_estimate_and_its_tables(n, levels):
    frame = market_frame(n).assign(shop=np.arange(n) % levels)
    data, budget = read(frame, s="income + C(shop)", cluster="store"), 40e6

    def job(memory):
        results = bj.estimate(data, "sieve", link="logit", memory=memory)
        return results.elasticities("price", by="plan"), results.wtp("price")

    expected, found = job(None), []
    assert peak_of(lambda: found.extend(job(budget))) < 1.25 * budget
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=0.02, atol=1e-4)


def test_each_limit_is_a_clear_refusal_and_binds_only_its_own_estimators():
    frame = market_frame(9000)
    with pytest.raises(bj.DataError, match=r"Holding 1,000,000,000 replicates needs [\d,]+ MB"):
        run(read(frame), None, 10**9)
    with pytest.raises(bj.DataError, match="'shop' has 3,000 levels"):
        read(frame.assign(shop=frame.index % 3000), s="C(shop)")
    frame = market_frame(100_000).assign(shop=np.arange(100_000) % 2, hour=np.arange(100_000) // 2)
    long_panel = read(frame, id="shop", time="hour")
    assert bj.sieve(long_panel, link="logit").coef[1] == pytest.approx(0.4, abs=0.03)
    with pytest.raises(bj.DataError, match="pairs of periods"):
        bj.max_score(long_panel)


def test_blas_keeps_its_threads_when_fits_overlap():
    def counts():
        return {
            one["num_threads"]
            for one in threadpoolctl.threadpool_info()
            if one["user_api"] == "blas"
        }

    first, second = on_host_cores(), on_host_cores()
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before = counts()
        first.__enter__()
        other.submit(second.__enter__).result()
        assert counts() != before
        first.__exit__(None, None, None)
        other.submit(second.__exit__, None, None, None).result()
        assert counts() == before


def test_nothing_imports_what_windows_lacks():
    root, absent = Path(__file__).parents[2], r"fcntl|resource|pwd|grp|termios|tty|pty|posix"
    files = [
        one
        for folder in ("bundlejax", "tests", "benchmarks")
        for one in (root / folder).rglob("*.py")
    ]
    assert len(files) > 200
    assert [
        one
        for one in files
        if re.search(rf"(?m)^\s*(import|from) ({absent})\b", one.read_text("utf-8"))
    ] == []
