"""The release."""

VERSION = "0.8.0"
