"""The speeds that `fit` reports, in each format's way of logging a duration."""

import json
import random

import pytest
from typer.testing import CliRunner

from whittlecdn.cli.commands.fit import app

pytestmark = pytest.mark.filterwarnings("ignore:.*has no method or status field")

CLF = '192.0.2.7 - - [15/Mar/2024:10:53:2{n} +0000] "GET /{n} HTTP/1.1" 200 {size} "-" "a 1.000"'
JSON = '{{"ts": 171050000{n}, "path": "/{n}", "size": {size}, '
W3C = "#Fields: date time cs-uri-stem sc-bytes time-taken\n"
# Nine tenths of the requests are small and quick, but the bytes went at 1, 2 and 4 MB/s.
DOWNLOADS = [(2_000_000, 2), (6_000_000, 3), (2_000_000, 0.5)] + [(1000, 0.001)] * 27


def log_of(line, header=""):
    return header + "".join(
        line.format(n=n % 10, size=size, s=seconds, ms=round(seconds * 1000)) + "\n"
        for n, (size, seconds) in enumerate(DOWNLOADS)
    )


@pytest.fixture
def fit(tmp_path):
    def run(text, *options):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, [str(tmp_path / "log"), f"-o{tmp_path}/s.toml", *options])

    return run


def speeds(done):
    assert done.exit_code == 0, done.exception
    return json.loads(done.stdout)["client_speeds"]


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        (log_of(CLF + " {s:.3f} 9.999"), []),
        (log_of(CLF + ' urt="9.999" rt={s:.3f}'), []),
        (log_of(CLF + " {ms}000"), ["duration=extra3", "duration-unit=us"]),
        (log_of("171050000{n}.123 {ms} 192.0.2.7 TCP_MISS/200 {size} GET http://a/{n} - - -"), []),
        (log_of("2024-03-15 10:53:2{n} /{n} {size} {ms}", W3C), []),
        (log_of("2024-03-15\t10:53:2{n}\t/{n}\t{size}\t{s:.3f}", W3C), []),
        (log_of(JSON + '"upstream": {{"duration": 9.5}}, "duration": {s:.9f}}}'), []),
        (log_of(JSON + '"request_time": "{s:.3f}"}}'), []),
        (log_of(JSON + '"httpRequest": {{"latency": "{s}s"}}}}'), []),
        (log_of(JSON + '"Duration": {ms}000000}}'), ["duration_unit=ns"]),
        (log_of("171050000{n},/{n},{size},{ms}", "time,path,bytes,Duration (ms)\n"), []),
        (
            log_of("171050000{n};/{n};{size};{s}", "time;path;bytes;duration\n").replace(".", ","),
            [],
        ),
        (log_of('171050000{n},/{n},{size},"{ms:,}"', "time,path,bytes,duration_ms\n"), []),
        (log_of("171050000{n},/{n},{size},{s:.2E}", "time,path,bytes,duration\n"), []),
        (
            log_of("171050000{n};/{n};{size};{ms:_}", "time;path;size;rt_ms\n").replace("_0", " 0"),
            [],
        ),
        (log_of("171050000{n},/{n},{size},0.1,{ms}", "time,path,bytes,latency,elapsed_ms\n"), []),
        (log_of("171050000{n},/{n},{size},{s:.3f}", "time,path,bytes,took\n"), ["duration=4"]),
    ],
)
def test_speeds_are_those_of_the_bytes(fit, text, fields):
    found = speeds(fit(text, "--json", *(f"--field={field}" for field in fields)))
    assert found == pytest.approx({"p10": 1e6, "median": 2e6, "p90": 4e6, "coverage": 1}, rel=1e-3)


def test_sampling_a_long_log_adds_no_bias(fit):
    rng = random.Random(1)
    rows = [(round(rng.lognormvariate(12, 2)) + 1, rng.uniform(1e6, 3e6)) for _ in range(30_000)]
    lines = (f"1710500000,/{size % 9},{size},{size / speed:.9f}\n" for size, speed in rows)
    found = speeds(fit("time,path,bytes,duration\n" + "".join(lines), "--json"))
    slower = sum(size for size, speed in rows if speed < found["median"])
    assert slower / sum(size for size, _ in rows) == pytest.approx(0.5, abs=0.05)


def test_the_field_and_unit_that_were_taken_are_shown(fit):
    said = fit(log_of(CLF + " {s:.3f}").replace(" 3.000", " 0.000")).stdout
    assert "Clients reached a median of 1 MB/s" in said
    assert "the field 'extra3', in s;" in said
    assert "Only 40% of the bytes have one" in said
    assert "no duration above zero" in fit(log_of(CLF + " 0.000")).stdout


def test_an_unknown_unit_is_asked_for_and_not_guessed(fit):
    text = log_of(JSON + '"duration": {ms}}}')
    assert speeds(fit(text, "--json")) is None
    assert "--field duration_unit=ms" in fit(text).stdout


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (log_of(CLF), []),
        (log_of(CLF + " 412"), []),
        (log_of(CLF + " 1.000"), ["--field=duration=none"]),
    ],
)
def test_a_log_without_durations_has_no_speeds(fit, text, options):
    assert speeds(fit(text, "--json", *options)) is None
    assert "reached" not in fit(text, *options).stdout


def test_a_field_that_is_not_there_is_refused(fit):
    assert "duration: unknown field 'took'" in str(
        fit(log_of(CLF), "--field=duration=took").exception
    )
