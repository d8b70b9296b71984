"""The certificates to trust and to show, read again whenever their files change."""

import os
import ssl
import urllib.request
from contextlib import suppress

from stopwise.errors import InputError


class Certificates:
    def __init__(self, trusted: str | None, shown: str | None, key: str | None) -> None:
        self._trusted = trusted
        self._shown = shown
        self._key = key
        self._read = self._stamps()
        self._context = self._loaded()

    def handler(self) -> urllib.request.HTTPSHandler:
        if (stamps := self._stamps()) != self._read:
            with suppress(InputError):  # a certificate may have been replaced, and its key not yet
                self._context = self._loaded()
                self._read = stamps
        return urllib.request.HTTPSHandler(context=self._context)

    def _stamps(self) -> list[int]:
        try:
            return [os.stat(path).st_mtime_ns for path in (self._trusted, self._shown, self._key) if path]
        except OSError:
            return []

    def _loaded(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self._trusted)
        except OSError as error:
            raise InputError(f"{self._trusted}: holds no readable certificates ({error}). Give a PEM file.") from None
        try:
            if self._shown:
                context.load_cert_chain(self._shown, self._key, password="")  # or OpenSSL would prompt for one
        except OSError as error:
            raise InputError(
                f"{self._shown}: cannot be used with the key in {self._key or 'the same file'} ({error}). "
                "Give cert_file and key_file as PEM, without a password."
            ) from None
        return context
