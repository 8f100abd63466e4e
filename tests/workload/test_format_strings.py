"""`--field format=…`, as people paste it from a configuration."""

import pytest

from testkit import log_samples as samples
from testkit.log_samples import REQUESTS, START, log_text
from tests.workload.reading import requests
from whittlecdn.scheduling.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::whittlecdn.scheduling.errors.InputWarning")

NGINX = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
APACHE = r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\""


@pytest.mark.parametrize(
    "string",
    [
        "combined",
        NGINX + ' "$http_referer" "$http_user_agent"',
        f"""'{NGINX} ' '"$http_referer" "${{http_user_agent}}"'""",
        f"""log_format  main escape=none '{NGINX} '\n    '"$http_referer" "$http_user_agent"';""",
        APACHE,
        APACHE.replace("\\", ""),
        f'"{APACHE}"',
        f'LogFormat "{APACHE}" combined',
        APACHE.replace("%{Referer}", "%!200,304{Referer}"),
    ],
)
def test_a_format_may_be_named_bare_quoted_or_in_its_directive(logs_of, string):
    found = requests(logs_of(log_text(samples.combined), fields=[f"format={string}"]))
    assert found == [entry[:3] for entry in REQUESTS]


@pytest.mark.parametrize(
    ("string", "line"),
    [
        ("$msec|$request_method|$host$uri$is_args$args|$status|$size", "@|GET|a.org/a?b|200|7"),
        ("$msec $request_method $scheme://$host$uri $status $size", "@ GET http://h/a 200 7"),
        (r"$msec\t$http_user_agent\t$request\t$status\t$bytes_sent", "@\tA 1 2\tGET /a H\t200\t7"),
        ("$msec $status $http_user_agent $bytes_sent \"$request\"", '@ 200 NT 10 x 7 "GET /a"'),
        ("$msec $https $upstream_status $status $bytes_sent $request", "@  502, 200 200 7 GET /a"),
        ("$remote_addr:$remote_port $msec $status $bytes_sent $request", "::1:80 @ 200 7 GET /a"),
        ('"$msec" "$request" "$status" "$bytes_sent"', '"@" "GET /a HTTP/2" "200" "7"'),
        ("$msec $request $status $bytes_sent", "Mar 15 10:53:20 h nginx: @ GET /a HTTP/2 200 7"),
        ("%{sec}t%{msec_frac}t %m %U%q %s %>s %I %O 100%%", "@000 GET /a?b 302 200 90 7 100%"),
        ("%{%F %T}t.%{msec_frac}t %{%z}t %r %>s %B", "2024-03-15 11:53:20.000 +0100 GET /a 200 7"),
        ("%Ts %HM %HP %ST %U %B %hr %[ssl_fc_sni]", "@ GET /a 200 90 7 {a b} h"),
    ],
)  # fmt: skip
def test_layouts(logs_of, string, line):
    line = line.replace("@", str(START)).replace("/a H\t", "/a HTTP/1.0\t")
    assert requests(logs_of(line + "\n", fields=[f"format={string}"])) == [(START, "/a", 7)]


def test_a_variable_is_chosen_by_its_spelling(logs_of):
    fields = ["format=%{sec}t %m %U %>s %b %O", "size=%O"]
    assert requests(logs_of(f"{START} GET /a 200 7 250\n", fields=fields)) == [(START, "/a", 250)]


@pytest.mark.parametrize(
    ("string", "cause"),
    [
        ("haprox", "did you mean 'haproxy'"),
        (" - [] ", "In a shell, put that in single quotes"),
        ("common", r"""after \$body_bytes_sent the first goes on with '"https"""),
        (NGINX + " $request_length", r"after \$body_bytes_sent the first goes on"),
        ("$msec $status", "the first is '203"),
        ("$remote_addr - - [$time_local] $http_rest", "cannot find the path among"),
        ("$a " * 201, "at most 200 variables"),
        ("$a " * 4000, "at most 10,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_format_that_does_not_fit_is_refused_with_the_cause(logs_of, string, cause):
    with pytest.raises(InputError, match=cause):
        requests(logs_of(log_text(samples.combined), fields=[f"format={string}"]))


def test_many_free_fields_do_not_make_matching_endless(logs_of):
    string = " ".join(f"$http_{letter}" for letter in "abcdefghijkl") + " $status"
    with pytest.raises(InputError, match="no line has the format"):
        requests(logs_of("x " * 5000 + "\n", fields=[f"format={string}"]))
