"""Media types by extension. The host's own table would make every machine answer differently."""

import posixpath
from collections.abc import Mapping

DEFAULT = "application/octet-stream"

_EXTENSIONS = {
    # Pages and text
    "text/html": "html htm",
    "application/xhtml+xml": "xhtml",
    "text/css": "css",
    "text/javascript": "js mjs cjs",
    "application/wasm": "wasm",
    "application/manifest+json": "webmanifest",
    "text/plain": "txt text log asc diff patch md5 sha1 sha256 sha512 srt",
    "text/markdown": "md markdown",
    "text/csv": "csv",
    "text/tab-separated-values": "tsv",
    "text/calendar": "ics",
    # Data
    "application/json": "json map",
    "application/geo+json": "geojson",
    "application/ld+json": "jsonld",
    "application/x-ndjson": "jsonl ndjson",
    "application/xml": "xml xsd xsl pom",
    "application/atom+xml": "atom",
    "application/rss+xml": "rss",
    "application/yaml": "yaml yml",
    "application/toml": "toml",
    "application/vnd.apache.parquet": "parquet",
    "application/x-hdf5": "h5 hdf5",
    "application/x-netcdf": "nc",
    # Documents
    "application/pdf": "pdf",
    "application/postscript": "ps eps",
    "application/epub+zip": "epub",
    "application/rtf": "rtf",
    "application/msword": "doc",
    "application/vnd.ms-excel": "xls",
    "application/vnd.ms-powerpoint": "ppt",
    "application/vnd.openxmlformats-officedocument.wordprocessingml.document": "docx",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": "xlsx",
    "application/vnd.openxmlformats-officedocument.presentationml.presentation": "pptx",
    "application/vnd.oasis.opendocument.text": "odt",
    "application/vnd.oasis.opendocument.spreadsheet": "ods",
    "application/vnd.oasis.opendocument.presentation": "odp",
    # Images and fonts
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/heic": "heic",
    "image/jpeg": "jpg jpeg",
    "image/jxl": "jxl",
    "image/png": "png",
    "image/svg+xml": "svg svgz",
    "image/tiff": "tif tiff",
    "image/vnd.microsoft.icon": "ico",
    "image/webp": "webp",
    "model/gltf+json": "gltf",
    "model/gltf-binary": "glb",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    # Sound and video
    "audio/aac": "aac",
    "audio/flac": "flac",
    "audio/mp4": "m4a",
    "audio/mpeg": "mp3",
    "audio/ogg": "oga ogg opus",
    "audio/wav": "wav",
    "video/iso.segment": "m4s",
    "video/mp2t": "ts m2ts",
    "video/mp4": "mp4 m4v",
    "video/mpeg": "mpeg mpg",
    "video/ogg": "ogv",
    "video/quicktime": "mov",
    "video/webm": "webm",
    "video/x-matroska": "mkv",
    "video/x-msvideo": "avi",
    "application/dash+xml": "mpd",
    "application/vnd.apple.mpegurl": "m3u8",
    "text/vtt": "vtt",
    # Archives. Sent as types and not as encodings, they are saved without being unpacked.
    "application/gzip": "gz tgz",
    "application/x-bzip2": "bz2 tbz tbz2",
    "application/x-xz": "xz txz",
    "application/zstd": "zst tzst",
    "application/x-tar": "tar",
    "application/zip": "zip whl",
    "application/x-7z-compressed": "7z",
    "application/vnd.rar": "rar",
    # Packages, images of disks, and what describes downloads
    "application/java-archive": "jar war",
    "application/vnd.android.package-archive": "apk",
    "application/vnd.debian.binary-package": "deb udeb",
    "application/x-rpm": "rpm",
    "application/x-iso9660-image": "iso",
    "application/pgp-signature": "sig",
    "application/x-x509-ca-cert": "crt der",
    "application/x-bittorrent": "torrent",
    "application/metalink4+xml": "meta4",
    "application/x-zsync": "zsync",
}
_TYPES = {f".{ending}": kind for kind, endings in _EXTENSIONS.items() for ending in endings.split()}


def content_headers(name: str, told: Mapping[str, str]) -> dict[str, str]:
    """`told` are an upstream's own, which go before the table."""
    extension = posixpath.splitext(name)[1].lower()
    # A browser draws a compressed image only if it is told of the compression.
    encoding = {"Content-Encoding": "gzip"} if extension == ".svgz" else {}
    return {"Content-Type": _TYPES.get(extension, DEFAULT), **encoding, **told}
