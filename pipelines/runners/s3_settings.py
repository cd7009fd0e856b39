"""Which S3 the submitting machine means. Workers are told that, but no keys: an engine stores what it is sent."""

import os
from urllib.parse import urlsplit


def s3_settings() -> dict[str, str]:
    """The endpoint and region that the environment or ~/.aws/config gives, as environment variables."""
    from botocore.configprovider import ConfiguredEndpointProvider
    from botocore.session import Session

    session = Session()
    endpoint = ConfiguredEndpointProvider(session.full_config, session.get_scoped_config(), "s3").provide()
    if endpoint:
        parts = urlsplit(endpoint)
        endpoint = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()  # without `user:password@`
    settings = {"AWS_ENDPOINT_URL_S3": endpoint, "AWS_DEFAULT_REGION": session.get_config_variable("region")}
    return {name: value for name, value in settings.items() if value}


def adopt(sent: dict[str, str]) -> None:
    """On a worker. Its own settings win, since it may know the server under another name."""
    own = s3_settings()
    os.environ.update({name: value for name, value in sent.items() if name not in own})
