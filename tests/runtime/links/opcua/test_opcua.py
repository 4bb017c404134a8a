"""What only an OPC UA rig can do wrong. tests/runtime/links/rigs holds what every rig must do."""

import asyncio
import contextlib
import datetime
import json
import math
from types import SimpleNamespace

import numpy as np
import pytest

from plantguard_runtime.errors import InputError, LinkError
from plantguard_runtime.links.opcua.node_map import read_node_map
from plantguard_runtime.links.rigs import RigAbsent, open_rig
from rig_bench import NODES, free_port, mirror_device, served, soon, spec
from support import wait_for

pytest.importorskip("asyncua")

from asyncua import sync, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from plantguard_hil.emulator.opcua_rig import OpcUaRig
from plantguard_runtime.links.opcua.plant import Nodes
from plantguard_runtime.links.opcua.session import Session

PLC = """
state = [{name = "h1", node = "ns=1;s=h1"}, {name = "h2", node = "ns=1;s=h2", scale = 0.1, max_age = false}]
load = [{name = "wind", node = "ns=1;s=wind"}]
input = [{name = "pump1", node = "ns=1;s=pump1", scale = 0.5}, {name = "pump2", node = "ns=1;s=pump2", scale = 100}]
heartbeat = {node = "ns=1;s=beat"}
"""
TYPES = {"h1": "Double", "h2": "Int16", "wind": "Float", "pump1": "Byte", "pump2": "Boolean", "beat": "SByte"}


def ago(seconds):
    return datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=seconds)


@pytest.fixture(scope="module")
def plc():
    """A plain server, with none of the emulator's code."""
    server, url = sync.Server(), f"opc.tcp://127.0.0.1:{free_port()}/plc"
    server.set_endpoint(url)
    nodes = {}
    for name, kind in (TYPES | {"text": "String"}).items():
        value = ua.Variant({"Boolean": False, "String": ""}.get(kind, 0), ua.VariantType[kind])
        nodes[name] = server.nodes.objects.add_variable(ua.NodeId(name, 1), f"1:{name}", value)
        nodes[name].set_writable(name.startswith(("pump", "beat")))

    def put(name, value, age=0.0, status="Good"):
        code, value = ua.StatusCode(getattr(ua.StatusCodes, status)), ua.Variant(value, ua.VariantType[TYPES[name]])
        nodes[name].write_value(ua.DataValue(value, StatusCode=code, SourceTimestamp=ago(age)))

    with server:
        yield url, nodes, put


def first_reading(nodes):
    def attempt():
        with contextlib.suppress(RigAbsent):
            return nodes.read()

    return wait_for(attempt, "a reading")


def opened(folder, url, text, upper=100.0):
    (folder / "map.toml").write_text(text)
    return contextlib.closing(Nodes(url, read_node_map(folder / "map.toml"), [[0, upper]] * 2, 20.0, 30.0, False))


def test_a_bad_status_or_a_stale_value_is_no_reading(plc, tmp_path, monkeypatch):
    url, _, put = plc
    put("h1", 11.5), put("h2", 120, age=1e6), put("wind", 3.0)
    with opened(tmp_path, url, PLC) as nodes:
        assert first_reading(nodes) == [11.5, 12, 3]
        for fault, words in (
            ({"status": "BadSensorFailure"}, "BadSensorFailure"),
            ({"status": "UncertainLastUsableValue"}, "UncertainLastUsableValue"),
            ({"age": 70}, "stamped over 60 s ago"),
        ):
            put("h1", 11.5), put("wind", 3.0, **fault)
            assert math.isnan(nodes.read()[2])
            put("h1", 11.5, **fault)
            with pytest.raises(RigAbsent, match=f'"h1" .*{words}'):
                nodes.read()
        put("h1", 11.5, age=-1e6)  # a clock that is far ahead, and then stops
        assert nodes.read()[0] == 11.5
        monkeypatch.setattr("plantguard_runtime.links.opcua.plant.time", SimpleNamespace(monotonic=lambda: soon(61)))
        with pytest.raises(RigAbsent, match="is stale"):
            nodes.read()


def test_each_node_is_written_bare_in_its_own_type_and_the_heartbeat_moves_with_each_command(plc, tmp_path):
    url, nodes, put = plc
    put("h1", 11.5, status="BadSensorFailure"), put("h2", 120), put("beat", 126)
    (tmp_path / "map.toml").write_text(PLC)
    wanted, beats = spec(period=60.0, window=20.0, upper=99.9), []
    wanted.inputs.upper[1] = 100
    with contextlib.closing(open_rig(url, wanted, map_file=tmp_path / "map.toml", insecure=True)) as rig:
        rig.connect(60)
        assert (rig.sample(0, soon()), nodes["pump1"].read_value()) == (None, 0)
        assert "BadSensorFailure" in rig.take_warnings()[0]
        put("h1", 11.5)
        for k in range(3):
            rig.sample(k, soon())
            rig.command(k, np.array([99.9, 100.0])) if k < 2 else rig.stop(np.array([99.9, 100.0]))
            rig.sample(k, soon())
            beats.append(nodes["beat"].read_value())
        written = nodes["pump1"].read_data_value()
        assert (written.Value.Value, written.SourceTimestamp, nodes["pump2"].read_value()) == (199, None, True)
        assert (beats, rig.read_back(soon()).tolist(), rig.take_warnings()) == ([127, 1, 1], [99.5, 100], [])
        rig.command(3, np.array([50.0, 100.0]))
    assert (nodes["pump1"].read_value(), nodes["pump2"].read_value()) == (2, False)  # the fail-safe input


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("s=h1", "s=h3", "has no variable .*BadNodeIdUnknown"),
        ("s=h1", "s=text", "holds a String"),
        ("ns=1;s=h1", "nsu=urn:none;s=h1", "no namespace"),
        ('"ns=1;s=beat"', '"i=2267"', "does not let this user write"),
        ("scale = 0.5", "scale = 0.1", "Byte that holds only 0 to 25.5"),
    ],
)
def test_a_map_that_does_not_fit_the_server_is_refused(plc, tmp_path, old, new, words):
    with opened(tmp_path, plc[0], PLC.replace(old, new)) as nodes, pytest.raises(LinkError, match=words):
        first_reading(nodes)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ns=1;s=h1", "h1", "is not a node"),
        ("s=h1", "s=h2", "share the node"),
        (', node = "ns=1;s=h1"', "", '"node" is missing'),
        ("scale = 0.5", "scale = 0.5, address = 3", 'Add "node_scale"'),
        ("max_age = false", "max_age = 0", "above 0 seconds"),
        ("heartbeat", 'security = {certificate = "a"}\nheartbeat', '"private_key" is missing'),
    ],
)
def test_a_wrong_map_is_refused_with_its_cause(tmp_path, old, new, words):
    (tmp_path / "map.toml").write_text(PLC.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_node_map(tmp_path / "map.toml")


def certify(folder, name, key, days=1):
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, ago(3 * 86400), ago(-days * 86400))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{name}")]), False)
    (folder / f"{name}.der").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER))
    plain = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / f"{name}.key").write_bytes(key.private_bytes(*plain))


def test_a_session_is_secured_and_only_with_the_trusted_server(cli, tmp_path, monkeypatch):
    keys = [rsa.generate_private_key(65537, 2048) for _ in range(3)]
    for name, key in zip(("guard", "plc", "other"), keys, strict=True):
        certify(tmp_path, name, key)
    certify(tmp_path, "old", keys[1], days=-1)
    section = '[security]\ncertificate = "guard.der"\nprivate_key = "guard.key"\nserver_certificate = "plc.der"\n'
    (path := tmp_path / "map.toml").write_text(NODES.read_text() + section)

    def probe(security, *options):
        path.write_text(NODES.read_text() + security)
        return cli("probe", "--port", line.port, "--map", path, "--wait", 60, "--json", *options)

    with served(OpcUaRig(mirror_device(), read_node_map(path), ("127.0.0.1", 0), tmp_path / "plc.key")) as line:
        assert [one["value"] for one in json.loads(probe(section)[1])["channels"]] == [12, 11, 1, 2, 0]
        for security, options, words in (
            ("", [], "accept that with --insecure"),
            ("", ["--insecure"], "takes no session without a certificate"),
            (section.replace("plc.der", "other.der"), ["--insecure"], "the server's certificate is not"),
            (section.replace("plc.der", "old.der"), [], "is valid only from"),
            (section.replace("guard.", "other."), [], "Have the server trust the guard's certificate"),
            (section.replace("guard.key", "other.key"), [], "is not the key of its certificate"),
            (section + 'policy = "Aes256Sha256RsaPss"', [], "does not sign and encrypt with"),
        ):
            status, _, errors = probe(security, *options)
            assert (status, words in errors) == (1, True), errors
        path.write_text(NODES.read_text() + section.replace("plc.der", "other.der"))
        with monkeypatch.context() as patch:  # an impostor can show any certificate, but cannot use its key
            patch.setattr(Session, "_unfit_offers", lambda _: asyncio.sleep(0))
            patch.setattr("plantguard_runtime.links.opcua.session._HANDSHAKE", 0.5)
            assert cli("probe", "--port", line.port, "--map", path, "--wait", 1.5)[0] == 1
        with contextlib.closing(open_rig(line.port, spec(), map_file=path)) as rig:
            with pytest.raises(LinkError, match="certificate is not") as refusal:
                rig.connect(60)
            assert not isinstance(refusal.value, RigAbsent)
