"""The same log entries as each kind of server writes them, for the log benchmark and tests."""

import json
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple
from urllib.parse import quote

START = 1_710_500_000  # 15 March 2024, 10:53:20 UTC
CLIENT = "203.0.113.7"
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


class Entry(NamedTuple):
    time: float
    path: str
    size: int
    method: str = "GET"
    status: int = 200

    @property
    def url(self):
        return quote(self.path)

    def at(self, hours=0):
        return datetime.fromtimestamp(self.time, timezone(timedelta(hours=hours)) if hours else UTC)


REQUESTS = [
    Entry(START, "/index.html", 512),
    Entry(START + 1, "/videos/intro clip.mp4", 2_500_000, status=206),
    Entry(START + 1, "/café/menu.pdf", 48_210),
    Entry(START + 75, "/index.html", 512),
    Entry(START + 4000, "/app.js", 1_234),
]
ENTRIES = [
    *REQUESTS[:3],
    Entry(START + 2, "/login", 90, method="POST"),
    Entry(START + 3, "/missing", 153, status=404),
    Entry(START + 4, "/empty", 0),
    *REQUESTS[3:],
]


def common(e):
    stamp = f"{e.at(-4):%d/%b/%Y:%H:%M:%S %z}"
    return f'{CLIENT} - - [{stamp}] "{e.method} {e.url} HTTP/1.1" {e.status} {e.size or "-"}'


def combined(e):
    return f'{common(e)} "https://example.org/" "{AGENT}"'


def behind_syslog(e):
    return f"{e.at():%b %d %T} edge1 nginx[812]: [2001:db8::1]:443 {combined(e)} 0.004 HIT"


def cloudfront(e):
    cells = (
        f"{e.at():%F}",
        f"{e.at():%T}",
        "FRA53",
        e.size,
        CLIENT,
        e.method,
        quote(e.url),
        e.status,
    )
    return "\t".join(map(str, (*cells, quote(AGENT), "Hit", 0.002)))


def iis(e):
    return f"{e.at():%F %T} {e.method} {e.url} v=1 {CLIENT} {e.status} 0 {e.size} 310 15"


def squid(e):
    return (
        f"{e.time:.3f}    180 {CLIENT} TCP_MISS/{e.status} {e.size} {e.method} "
        f"http://example.org{e.url}? - HIER_DIRECT/198.51.100.2 text/html"
    )


def nginx_json(e):
    record = {
        "time_iso8601": e.at(2).isoformat(timespec="seconds"),
        "remote_addr": CLIENT,
        "request": f"{e.method} {e.url}?v=1 HTTP/2.0",
        "status": str(e.status),
        "body_bytes_sent": str(e.size),
        "request_time": "0.004",
        "http_user_agent": AGENT,
    }
    return json.dumps(record)


def caddy(e):
    headers = {"User-Agent": [AGENT], "Accept": ["*/*"]}
    record = {
        "level": "info",
        "ts": float(e.time),
        "request": {"remote_ip": CLIENT, "method": e.method, "uri": e.url, "headers": headers},
        "bytes_read": 0,
        "size": e.size,
        "status": e.status,
        "resp_headers": {"Server": ["Caddy"], "Date": [f"{e.at():%a, %d %b %Y %T} GMT"]},
    }
    return json.dumps(record)


def cloudflare(e):
    record = {
        "ClientIP": CLIENT,
        "ClientRequestMethod": e.method,
        "ClientRequestURI": e.url,
        "EdgeEndTimestamp": round(e.time + 1) * 10**9,
        "EdgeResponseBytes": e.size,
        "EdgeResponseStatus": e.status,
        "EdgeStartTimestamp": round(e.time * 1000) * 10**6,
    }
    return json.dumps(record)


def fastly(e):
    record = {
        "timestamp": f"{e.at():%FT%T%z}",
        "client_ip": CLIENT,
        "url": e.url,
        "request_method": e.method,
        "response_status": e.status,
        "response_body_size": e.size,
    }
    return f"<134>{e.at():%FT%TZ} cache-fra1 cdn[4071]: {json.dumps(record)}"


def csv(e):
    return f"{e.at():%F %T},{CLIENT},{e.method},{e.path},{e.status},{e.size}"


def spreadsheet(e):
    size = f"{e.size:,.2f}".translate(str.maketrans(",.", ".,"))
    return f'{e.at():%d.%m.%Y %T};{e.method.lower()};"{e.path}";"{e.status}";{size}'


def tsv(e):
    return f"{e.time * 1000:.0f}\t{e.method}\t{e.url}\t{e.status}\t{e.size}"


def haproxy(e):
    return (
        f"{e.at():%b %d %T} lb haproxy[7]: {CLIENT}:40000 [{e.at():%d/%b/%Y:%T}.000] web~ files/s1 "
        f"0/0/1/6/70 {e.status} {e.size} - - ---- 2/2/0/0/0 0/0 {{example.org|{AGENT}}} "
        f'"{e.method} {e.url} HTTP/1.1"'
    )


def s3(e):
    return (
        f"79a59df9 bucket [{e.at(1):%d/%b/%Y:%T %z}] {CLIENT} - 3E57 REST.{e.method}.OBJECT "
        f'{e.url[1:]} "{e.method} {e.url} HTTP/1.1" {e.status} - {e.size or "-"} 9000000 70 10 "-" '
        f'"{AGENT}" - s9lzHYrF SigV4 - AuthHeader bucket.s3.example.test TLSv1.2 - -'
    )


def elb(e):
    return (
        f"{e.at():%FT%T.%fZ} lb {CLIENT}:2817 10.0.0.1:80 0.000 0.048 -1 {e.status} - 34 {e.size} "
        f'"{e.method} https://example.org:443{e.url} HTTP/1.1" "{AGENT}" - -'
    )


def alb(e):
    return f'h2 {elb(e)} arn "Root=1-58" "example.org" "-" 0 {e.at():%FT%T.%fZ} "forward" "-" "-"'


def envoy(e, details=""):
    return (
        f'[{e.at():%FT%T}.000Z] "{e.method} {e.url} HTTP/2" {e.status} - {details}154 {e.size} 226 '
        f'100 "{CLIENT}" "{AGENT}" "cc21d9b0" "example.org" "10.0.2.1:80"'
    )


def istio(e):
    return envoy(e, 'via_upstream - "-" ') + f" outbound|80||files 10.4.1.2:3765 {CLIENT}:1 - -"


def iis_native(e):
    return (
        f"{CLIENT}, -, {e.at():%m/%d/%Y, %T}, W3SVC2, WEB1, 10.0.0.1, 45, 163, {e.size}, "
        f"{e.status}, 0, {e.method}, {e.url}, -,"
    )


def cloud_storage(e):
    cells = round(e.time * 1e6), CLIENT, e.method, e.url, e.status, 0, e.size, 4000, AGENT
    return ",".join(f'"{cell}"' for cell in cells)


def cloudfront_json(e):
    record = {
        "date": f"{e.at():%F}",
        "time": f"{e.at():%T}",
        "x-edge-location": "FRA53",
        "sc-bytes": str(e.size),
        "cs-method": e.method,
        "cs-uri-stem": quote(e.url),
        "sc-status": str(e.status),
        "cs-bytes": "310",
    }
    return json.dumps(record)


def in_docker(line):
    record = {"log": f"{line}\n", "stream": "stdout", "time": "2024-03-16T00:00:00.123456789Z"}
    return json.dumps(record, separators=(",", ":"))


def docker_combined(e):
    return in_docker(combined(e))


def docker_json(e):
    return in_docker(caddy(e))


HEADERS = {
    common: "",
    combined: "",
    behind_syslog: "",
    cloudfront: "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method "
    "cs-uri-stem sc-status cs(User-Agent) x-edge-result-type time-taken\n",
    iis: "#Software: Microsoft Internet Information Services 10.0\n#Fields: date time cs-method "
    "cs-uri-stem cs-uri-query c-ip sc-status sc-substatus sc-bytes cs-bytes time-taken\n",
    squid: "",
    nginx_json: "",
    caddy: "",
    cloudflare: "",
    fastly: "",
    csv: "timestamp,client,method,path,status,bytes\n",
    spreadsheet: "Downloads by time and file\n\nTime;Method;URL;Status Code;Size (bytes)\n;;;;\n",
    tsv: "ts\tmethod\turi\tstatus\tsize\n",
    haproxy: "",
    s3: "",
    elb: "",
    alb: "",
    envoy: "",
    istio: "",
    iis_native: "",
    cloud_storage: '"time_micros","c_ip","cs_method","cs_uri","sc_status","cs_bytes","sc_bytes",'
    '"time_taken_micros","cs_user_agent"\n',
    cloudfront_json: "",
    docker_combined: "",
    docker_json: "",
}


def log_text(writer, entries=ENTRIES):
    return HEADERS[writer] + "".join(writer(entry) + "\n" for entry in entries)
