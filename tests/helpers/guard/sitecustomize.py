"""Python runs this at start-up in every subprocess of a test."""

import os

import loopback_only

if loopback_only.LOG_VARIABLE in os.environ:
    loopback_only.install()
