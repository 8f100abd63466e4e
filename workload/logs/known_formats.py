"""The default formats of servers that do not name their fields. To add one, add its line.

Each is written as an nginx `log_format`, or in its maker's own syntax, as far as it takes to
recognise it. Whatever follows is read as numbered columns.
"""

from typing import NamedTuple


class KnownFormat(NamedTuple):
    """What a format is called, and how its lines begin."""

    name: str
    format: str


_LOAD_BALANCER = (
    "$time_iso8601 $elb $client $target $request_processing_time $target_processing_time "
    "$response_processing_time $status $target_status_code $bytes_received $bytes_sent "
    '"$request"'
)
_ENVOY_START = '[$time_iso8601] "$request" $status $response_flags '
_ENVOY_END = (
    "$bytes_received $bytes_sent $duration_ms $service_time "
    '"$forwarded_for" "$user_agent" "$request_id" "$authority" "$upstream_host"'
)

DETECTED = {
    "squid": KnownFormat("Squid", "$msec $elapsed_ms $client $result/$status $size $method $url"),
    "haproxy": KnownFormat(
        "HAProxy",
        "%ci [%tr] %ft %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc %ac/%fc/%bc/%sc/%rc %sq/%bq "
        "%hr %hs %{+Q}r",
    ),
    "s3": KnownFormat(
        "Amazon S3",
        "$owner $bucket [$time_local] $client $requester $request_id $operation $key "
        '"$request" $status $error_code $bytes_sent $object_size $total_time_ms',
    ),
    "alb": KnownFormat("AWS Application Load Balancer", f"$type {_LOAD_BALANCER}"),
    "elb": KnownFormat("AWS Classic Load Balancer", _LOAD_BALANCER),
    "envoy": KnownFormat("Envoy", _ENVOY_START + _ENVOY_END),
    "istio": KnownFormat(
        "Istio", f'{_ENVOY_START}$details $termination "$transport_failure" {_ENVOY_END}'
    ),
    "iis": KnownFormat(
        "IIS",
        "$client, $user, $date, $time, $service, $server, $server_addr, $duration_ms, "
        "$bytes_received, $bytes_sent, $status, $win32_status, $method, $path,",
    ),
}

_COMMON = '$remote_addr $ident $remote_user [$time_local] "$request" $status $body_bytes_sent'

NAMED = DETECTED | {
    "common": KnownFormat("Common Log Format", _COMMON),
    "combined": KnownFormat("combined", f'{_COMMON} "$http_referer" "$http_user_agent"'),
}
"""What `--field format=` takes in place of a format string."""
