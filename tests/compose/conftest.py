import secrets

import pytest

from tests.compose.base_image import base_image
from tests.compose.project import docker, export_checkout, output_of


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    directory = tmp_path_factory.mktemp("clone")
    export_checkout(directory)
    return directory


@pytest.fixture(scope="session")
def base(needs, clone):
    """The base image's name. The images are kept built meanwhile, as every project's cache."""
    needs("docker")
    image = base_image()
    tags = []
    try:
        # A build stage is cache only for as long as a tag holds it.
        for target in "broker", "code", "agent", "monitor":
            tag = f"whittlecdn-test-{secrets.token_hex(4)}:{target}"
            options = [f"--build-arg=BASE_IMAGE={image}", f"--target={target}", f"--tag={tag}"]
            dockerfile = "--file=agents/compose/Dockerfile"
            output_of("docker", "build", dockerfile, *options, ".", cwd=clone, timeout=1200)
            tags.append(tag)
        yield image
    finally:
        if tags:
            docker("rmi", *tags)
