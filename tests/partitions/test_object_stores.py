"""URLs: in memory, and on an S3 server on loopback."""

import io
import json
import logging
import pickle
import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
from extras import given, st
from fsspec.implementations.memory import MemoryFileSystem
from mixed_table import mixed_table
from moto.server import ThreadedMotoServer

import anova_gpu as ag
from anova_gpu.boundary import remote
from anova_gpu.boundary.credentials import without_credentials
from anova_gpu.boundary.locations import local_path
from anova_gpu.cli import main

X, Y, _ = mixed_table(600)
ROWS = X.assign(y=Y)
SECRET = "s3cr3t-Key"


class Flaky(MemoryFileSystem):
    """Takes a user and a password in its URLs, and fails as `faults` tells."""

    protocol, faults, n_bytes_read = "flaky", iter(()), 0

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.removeprefix("flaky://").rpartition("@")[2].strip("/")

    def cat_file(self, path, start=None, end=None, **_):
        if next(self.faults, False):
            raise ConnectionResetError(f"the peer hung up on {SECRET}")
        Flaky.n_bytes_read += len(data := super().cat_file(path, start, end))
        return data

    def put_file(self, lpath, rpath, **_):
        with io.FileIO(lpath) as file:
            data, fails = file.read(), next(self.faults, False)
        self.pipe_file(rpath, data[: len(data) // 2] if fails else data)
        if fails:
            raise BrokenPipeError


@pytest.fixture
def flaky(monkeypatch):
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    monkeypatch.setattr(remote, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(Flaky, "faults", iter(()))
    return f"flaky://ann:{SECRET}@{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setitem(
            fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "a", "secret": "b"}
        )
        fsspec.filesystem("s3").mkdir("bucket")
        yield "s3://bucket"
    server.stop()


@pytest.fixture(params=["memory", "s3"])
def store(request):
    root = request.getfixturevalue("s3") if request.param == "s3" else "memory://bucket"
    return f"{root}/{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def model():
    return ag.ANOVARegressor(max_order=1).fit(X, Y)


def write(rows, url):
    with fsspec.open(url, "wb") as file:
        rows.to_csv(file, index=False) if url.endswith(".csv") else rows.to_parquet(
            file, index=False
        )


def names_in(url):
    store, path = fsspec.url_to_fs(url)
    store.invalidate_cache()
    return sorted(name.rpartition("/")[2] for name in store.find(path))


def test_folders_patterns_and_lists_give_the_model_of_their_rows(store, model):
    files = [f"{store}/rows/part-{number}.parquet" for number in (2, 10)]
    write(ROWS[:250], files[0])
    write(ROWS[250:], files[1])
    for source in (f"{store}/rows", f"{store}/rows/part-*.parquet", files):
        fitted = ag.ANOVARegressor(max_order=1, checkpoint=f"{store}/state").fit(source, "y")
        assert fitted.predict(source) == pytest.approx(model.predict(X))
    fitted.save(f"{store}/model.anova")
    assert np.array_equal(ag.load(f"{store}/model.anova").predict(X), fitted.predict(X))
    assert names_in(store) == ["model.anova", "part-10.parquet", "part-2.parquet", "state"]
    write(ROWS[:5], f"{store}/rows/part-11.parquet")
    assert len(model.predict(f"{store}/rows")) == 605


def test_the_commands_take_urls(store, capsys):
    write(ROWS, f"{store}/rows.csv")
    write(ROWS.drop(columns="colour")[:50], f"{store}/new/colour=red/0.parquet")
    for command in (
        "fit @/rows.csv --target y --max-order 1 --out @/model --report @/report.html",
        "predict @/model @/new/colour=red --out @/out.parquet",
        "export @/model @/rows.csv --out @/card.xlsx",
        "predict @/card.xlsx @/rows.csv --out @/out.csv.gz",
        "update @/model @/rows.csv --out @/newer",
    ):
        assert main(command.replace("@", store).split()) == 0, capsys.readouterr().err
    expected = ag.load(f"{store}/model").predict(X[:50].assign(colour="red"))
    with fsspec.open(f"{store}/out.parquet") as file:
        assert pd.read_parquet(file).prediction.to_numpy() == pytest.approx(expected)


def test_what_is_missing_is_named(store):
    with pytest.raises(FileNotFoundError, match=f"{store}/none"):
        ag.load(f"{store}/none")
    with pytest.raises(FileNotFoundError, match="no file or folder matches"):
        ag.ANOVARegressor().fit(f"{store}/*.parquet", "y")


def test_only_the_needed_columns_are_fetched(flaky, model, monkeypatch, rng):
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 2**14)
    write(ROWS.assign(blob=[rng.bytes(4000) for _ in Y]), f"{flaky}/rows.parquet")
    before = Flaky.n_bytes_read
    assert model.predict(f"{flaky}/rows.parquet") == pytest.approx(model.predict(X))
    assert Flaky.n_bytes_read - before < 0.2 * 4000 * len(Y)


def test_a_dropped_connection_is_tried_again_and_then_named(flaky, model, caplog):
    write(ROWS, url := f"{flaky}/rows.parquet")
    Flaky.faults = iter([True, True, False, True])
    with caplog.at_level(logging.INFO, "anova_gpu"):
        assert model.predict(url) == pytest.approx(model.predict(X))
    Flaky.faults = iter([False] + [True] * 9)
    with pytest.raises(OSError, match=r"rows\.parquet .*hung up.*check the connection") as caught:
        model.predict(url)
    assert "trying again" in caplog.text
    assert SECRET not in caplog.text + str(caught.getrepr(style="native"))


def test_half_a_model_never_replaces_a_good_one(flaky, model):
    model.save(url := f"{flaky}/model.anova")
    Flaky.faults = iter([True] * 4)
    with pytest.raises(OSError, match="cannot write"):
        ag.ANOVARegressor(max_order=1).fit(X, -Y).save(url)
    assert np.array_equal(ag.load(url).predict(X), model.predict(X))
    assert names_in(flaky) == ["model.anova"]


def test_credentials_reach_no_output(flaky, capsys, tmp_path):
    write(ROWS, f"{flaky}/rows.parquet")
    fit = ["fit", f"{flaky}/rows.parquet", "--max-order=1", f"--checkpoint={flaky}/state"]
    fit += [f"--out={flaky}/model", f"--report={tmp_path}/page.html"]
    assert [main([*fit, f"--target={name}"]) for name in ("y", "y", "none")] == [0, 0, 1]
    with pytest.raises(SystemExit):
        main(["rank", "model", flaky])
    model = ag.ANOVARegressor(max_order=1, checkpoint=f"{flaky}/state").fit(X, Y)
    texts = [*capsys.readouterr(), (tmp_path / "page.html").read_text(), repr(model)]
    texts += [model._repr_html_(), ag.explain(model, X, Y)._repr_html_()]
    assert "resuming" in texts[1]
    assert not any(SECRET in text for text in texts)
    with fsspec.open(f"{flaky}/model") as file:
        assert SECRET.encode() not in file.read() + pickle.dumps(model)


@given(st.text("abc/+=:@%9", min_size=1), st.sampled_from(["sftp", "https", "zip::s3"]))
def test_any_password_is_taken_out(password, scheme):
    assert without_credentials(f"at {scheme}://ann:{password}@host/a.pq: no") == (
        f"at {scheme}://host/a.pq: no"
    )
    assert without_credentials(f"https://host/a.pq?sig={password}") == "https://host/a.pq"


def test_open_files_serve_too_and_a_model_names_its_writer(model):
    model.save(file := io.BytesIO())
    file.seek(0)
    assert np.array_equal(ag.load(file).predict(X), model.predict(X))
    header = np.load(io.BytesIO(file.getvalue()))["header"].tobytes()
    assert json.loads(header)["written_by"] == ag.__version__
    with pytest.raises(TypeError, match="mode 'wb'"):
        model.save(io.StringIO())


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/my%20rows/0.parquet", "C:/my rows/0.parquet"),
        ("file:///data/rows", "/data/rows"),
        ("file://server/share/rows", "//server/share/rows"),
    ],
)
def test_file_urls(url, path):
    assert local_path(url) == path
