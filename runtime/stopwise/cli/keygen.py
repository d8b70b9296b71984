"""`stopwise keygen`"""

import os

import click

from stopwise.atomic import atomic_write
from stopwise.errors import InputError
from stopwise.terminal.output import json_option, plain, print_json


@click.command("keygen")
@click.argument("name")
@json_option
def command(name: str, as_json: bool) -> None:
    """Make a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    import zmq

    files = {"public": f"{name}.key", "secret": f"{name}.key_secret"}
    for path in files.values():
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already. Choose another name, or delete it if no one uses it.")
    public, secret = zmq.curve_keypair()
    # The layout of ZeroMQ's certificates, which pyzmq would write readable by everyone.
    text = b'curve\n    public-key = "%s"\n' % public
    with atomic_write(files["secret"], 0o600) as file:
        file.write(text + b'    secret-key = "%s"\n' % secret)
    with atomic_write(files["public"]) as file:
        file.write(text)
    if as_json:
        print_json(files)
    else:
        print(plain(f"Wrote {files['public']}, to hand out, and {files['secret']}, to keep."))
