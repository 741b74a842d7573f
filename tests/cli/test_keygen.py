import argparse

import pytest
import zmq
import zmq.auth

from rxd.cli import keygen
from rxd.errors import InputError
from rxd.outputs.keys import read_key

# A file that version 1.0 wrote, around the example key pair of zmq_curve(7).
PUBLIC, SECRET = "rq:rM>}U?@Lns47E1%kR.o@n%FcmmsL/@{H8]yf7", "JTKVSB%%)wK0E.X)V>+}o?pNmC{O&4W4b!Ni{Lh6"
FIRST_RELEASE = f"""# CURVE secret key. Keep it private.
metadata
curve
    public-key = "{PUBLIC}"
    secret-key = "{SECRET}"
"""


def test_it_writes_a_pair_that_pyzmq_loads(tmp_path, capsys):
    assert keygen.run(argparse.Namespace(name=f"{tmp_path}/roof.1")) == 0
    public, secret = zmq.auth.load_certificate(tmp_path / "roof.1.key_secret")
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(tmp_path / "roof.1.key") == (public, None)
    assert (tmp_path / "roof.1.key_secret").stat().st_mode & 0o077 == 0
    printed = capsys.readouterr()
    assert printed.out == f"{public.decode()}\n"
    assert secret.decode() not in printed.err


@pytest.mark.parametrize(
    ("name", "cause"), [("a", "File exists"), ("absent/a", "No such file"), ("", "folder")]
)
def test_it_overwrites_nothing_and_leaves_no_half_pair(tmp_path, name, cause):
    (tmp_path / "a.key").write_text("mine")
    with pytest.raises(InputError, match=cause):
        keygen.run(argparse.Namespace(name=f"{tmp_path}/{name}"))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.key", "mine")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [FIRST_RELEASE, f"{SECRET}\n"])
def test_key_files_load_as_editors_save_them(tmp_path, text, encoding):
    (tmp_path / "key").write_text(text, encoding, newline="\r\n")
    assert read_key(tmp_path / "key", "secret") == SECRET.encode()
