#!/usr/bin/env python3
"""Checks a guest's request against a policy, as `pvmfw-tool attest` does.

    verify_request.py REQUEST POLICY CHALLENGE

It follows docs/attestation-formats.md, and needs Python 3.11, `cryptography` and `cbor2`.
It prints the admitted guest as JSON, or fails with the code of the rejection. It refuses a policy
with a field that it does not know, or with a value of the wrong form.
"""

import json
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import cbor2
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

Map = dict[Any, Any]

CMW = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.35")
MEDIA_TYPE = "application/vnd.pvmfw.evidence.v1+cbor"
ISSUER, SUBJECT = 1, 2
CODE, CONFIG, AUTHORITY, MODE, KEY = -4670545, -4670548, -4670549, -4670551, -4670552
NAME, VERSION, INSTANCE, STORED, SALT = -70002, -70005, -71003, -78000, -78001
MIN_CHALLENGE = 16
BUILD = ("name", "index", "authority", "code")
POLICY_FIELDS = {
    "policy": {"revoked-device", "revoked-release", "minimum", "model", "device", "release"},
    "revoked-device": {"root"},
    "revoked-release": {*BUILD},
    "minimum": {"name", "index"},
    "model": {"name", "stage"},
    "stage": {"name", "authority", "mode", "min-stored", "min-version"},
    "device": {"root", "firmware", "model", "loader", "min-stored", "authority", "code"},
    "release": {*BUILD, "mode", "dns", "claims", "salt"},
}
# What a device's entry may have beside its root.
DEVICE_FORMS = [
    {"firmware"},
    {"model"},
    {"loader", "authority", "code"},
    {"loader", "authority", "code", "min-stored"},
]
HEX_DIGITS = {"root": 40, "firmware": 40, "loader": 40, "authority": 128, "code": 128, "salt": 128}
MODES = {1: "normal", b"\1": "normal", 2: "debug", b"\2": "debug"}
ID_SALT = bytes.fromhex(
    "dbdbaebc8020da9ff0dd5a24c83aa5a54286dfc263031e329b4da148430659fe"
    "62cdb5b7e1e00fc680306711eb444af77209359496fcff1db9520ba51c7b29ea"
)


class Rejected(Exception):
    """Its text is the code of the rejection."""


def demand(holds: bool, code: str) -> None:
    if not holds:
        raise Rejected(code)


def verifies(key: Map, message: bytes, signature: bytes) -> bool:
    """Whether a COSE key has made this signature."""
    try:
        if key[-1] == 6:
            ed25519.Ed25519PublicKey.from_public_bytes(key[-2]).verify(signature, message)
        else:
            curve = {1: ec.SECP256R1(), 2: ec.SECP384R1()}[key[-1]]
            digest = {1: hashes.SHA256(), 2: hashes.SHA384()}[key[-1]]
            point = ec.EllipticCurvePublicKey.from_encoded_point(curve, b"\4" + key[-2] + key[-3])
            half = len(signature) // 2
            r, s = int.from_bytes(signature[:half]), int.from_bytes(signature[half:])
            point.verify(utils.encode_dss_signature(r, s), message, ec.ECDSA(digest))
    except InvalidSignature:
        return False
    return True


def key_id(key: Map) -> str:
    bare = key[-2] if key[-1] == 6 else key[-2] + key[-3]
    derived = HKDF(hashes.SHA512(), 20, ID_SALT, b"ID").derive(bare)
    return (bytes([derived[0] & 0x7F]) + derived[1:]).hex()


def read_chain(chain: bytes) -> tuple[Map, list[Map]]:
    """The root key, and what each certificate says, in the policy's words."""
    root, *certificates = cbor2.loads(chain)
    demand(0 < len(certificates) <= 32, "chain-invalid")
    stages: list[Map] = []
    for protected, _, payload, signature in certificates:
        signed = cbor2.dumps(["Signature1", protected, b"", payload])
        demand(verifies(stages[-1]["key"] if stages else root, signed, signature), "chain-invalid")
        fields = cbor2.loads(payload)
        demand(not stages or stages[-1]["subject"] == fields[ISSUER], "chain-invalid")
        config = cbor2.loads(fields.get(CONFIG, b"\xa0"))
        stages.append(
            {
                "subject": fields[SUBJECT],
                "key": cbor2.loads(fields[KEY]),
                "code": fields.get(CODE, b"").hex(),
                "authority": fields.get(AUTHORITY, b"").hex(),
                "mode": MODES.get(fields.get(MODE)),
                "name": config.get(NAME),
                "index": config.get(VERSION, 0),
                "instance": config.get(INSTANCE, b"").hex() or None,
                "stored": config.get(STORED),
                "salt": config.get(SALT, b"").hex() or None,
            }
        )
    return root, stages


def read_request(pem: bytes, challenge: bytes) -> tuple[Map, list[Map], Map]:
    """The root key, the stages and the claims, if the last stage has signed the request."""
    request = x509.load_pem_x509_csr(pem)
    found = [it.value.public_bytes() for it in request.extensions if it.oid == CMW]
    demand(len(found) == 1, "request-plain")
    demand(request.is_signature_valid, "request-signature")
    # The record is in a DER octet string, whose size takes the bytes that its second byte counts.
    media_type, evidence, _ = cbor2.loads(found[0][2 + (found[0][1] & 0x7F) :])
    demand(media_type == MEDIA_TYPE, "request-malformed")
    chain, answered, claims, signature = cbor2.loads(evidence)
    demand(len(challenge) > 0, "challenge-empty")
    demand(answered == challenge, "request-challenge")

    root, stages = read_chain(chain)
    key = request.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    parts = [challenge, key, *(text.encode() for pair in sorted(claims.items()) for text in pair)]
    message = b"pvmfw request\0" + b"".join(len(part).to_bytes(8) + part for part in parts)
    demand(verifies(stages[-1]["key"], message, signature), "request-unproven")
    return root, stages, claims


def agree(rule: Map, stage: Map, *fields: str) -> bool:
    return all(rule[field] == stage[field] for field in fields)


def meets_floor(rule: Map, stage: Map) -> bool:
    floor = (it.rpartition(":") for it in rule.get("min-stored", []))
    return all((stage["stored"] or {}).get(image, 0) >= int(least) for image, _, least in floor)


def is_named(device: Map, stages: list[Map]) -> bool:
    """Whether these are the stages that an entry with `firmware` or `loader` names."""
    keys = [None, None, *(key_id(it["key"]) for it in stages)]
    if "firmware" in device:
        return keys[-1] == str(device["firmware"])
    if keys[-2] != device["loader"] or stages[-1]["stored"] is None:
        return False
    return agree(device, stages[-1], "authority", "code")


def fault_of(device: Map, stages: list[Map], policy: Map) -> str | None:
    """Why the stages before the guest do not fit this entry of a device, if they do not."""
    if any(it["instance"] or it["name"] == "vm_entry" for it in stages):
        return "chain-extended"
    if "model" not in device:
        if any(it["mode"] != "normal" for it in stages):
            return "stage-mode"
        if not is_named(device, stages):
            return "device-firmware"
        return None if meets_floor(device, stages[-1]) else "stored-index"
    (rules,) = (it["stage"] for it in policy["model"] if it["name"] == device["model"])
    if len(rules) != len(stages):
        return "chain-length"
    for rule, stage in zip(rules, stages, strict=True):
        if not agree(rule, stage, "name", "authority", "mode"):
            return "model-stage"
        if stage["index"] < rule["min-version"]:
            return "model-version"
        if not meets_floor(rule, stage):
            return "stored-index"
    return None


def admit(pem: bytes, policy: Map, challenge: bytes) -> Map:
    root, (*stages, guest), claims = read_request(pem, challenge)
    device = key_id(root)
    demand(all(it["root"] != device for it in policy.get("revoked-device", [])), "device-revoked")
    entries = [it for it in policy.get("device", []) if it["root"] == device]
    faults = [fault_of(it, stages, policy) for it in entries] or ["device-unknown"]
    demand(None in faults, "stored-index" if "stored-index" in faults else str(faults[-1]))

    def matching(kind: str) -> list[Map]:
        return [it for it in policy.get(kind, []) if agree(it, guest, *BUILD)]

    demand(not matching("revoked-release"), "release-revoked")
    minimums = [it["index"] for it in policy.get("minimum", []) if it["name"] == guest["name"]]
    demand(guest["index"] >= max(minimums, default=0), "release-old")
    releases = [it for it in matching("release") if it.get("salt") == guest["salt"]]
    demand(guest["mode"] == (releases[0]["mode"] if releases else "normal"), "guest-mode")
    demand(bool(releases), "release-unknown")
    allowed = releases[0].get("claims", [])
    for name in (it.partition("=")[0] for it in allowed):
        demand(name in claims, "claim-missing")
        demand(f"{name}={claims[name]}" in allowed, "claim-other")
    demand(len(challenge) >= MIN_CHALLENGE, "short-challenge")
    return {
        "name": guest["name"],
        "rollback_index": guest["index"],
        "instance_hash": guest["instance"],
        "device": device,
        "dns": releases[0].get("dns", []),
        "claims": claims,
    }


def read_entry(kind: str, entry: Map) -> Map:
    """The entry with its hex in lower case. What is unknown or misspelt may be a demand or a
    revocation, so it must not be ignored."""
    read: Map = {}
    for field, value in entry.items():
        if field not in POLICY_FIELDS[kind]:
            sys.exit(f"unknown field {field!r} in a {kind}")
        if kind == "policy" or field == "stage":
            value = [read_entry(field, inner) for inner in value]
        elif field in HEX_DIGITS:
            # Another bootloader's stage may have an authority of any size.
            digits = "(..)*" if kind == "stage" else f".{{{HEX_DIGITS[field]}}}"
            if not isinstance(value, str) or not re.fullmatch(f"(?={digits}$)[0-9a-fA-F]*", value):
                sys.exit(f"the {field} of a {kind} is not hex of the right size")
            value = value.lower()
        elif field in ("index", "min-version") and (type(value) is not int or value < 0):
            sys.exit(f"the {field} of a {kind} is not a number")
        elif field == "name" and not isinstance(value, str):
            sys.exit(f"the name of a {kind} is not text")
        read[field] = value
    return read


def read_policy(text: str) -> Map:
    """Refuses a policy with a demand that `admit` would not look at."""
    policy = read_entry("policy", tomllib.loads(text))
    for device in policy.get("device", []):
        if {field for field, value in device.items() if value} - {"root"} not in DEVICE_FORMS:
            sys.exit(f"the fields of the device {device.get('root')} do not go together")
    releases = [tuple(map(it.get, (*BUILD, "salt"))) for it in policy.get("release", [])]
    if len(set(releases)) < len(releases):
        sys.exit("a release is listed twice")
    return policy


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit("usage: verify_request.py REQUEST POLICY CHALLENGE")
    request, policy_file, challenge = (Path(name).read_bytes() for name in sys.argv[1:])
    policy = read_policy(policy_file.decode("utf-8-sig"))
    try:
        print(json.dumps(admit(request, policy, challenge)))
    except Rejected as rejection:
        sys.exit(f"rejected: {rejection}")
    except Exception:  # noqa: BLE001 - whatever stops a parser rejects the request
        sys.exit("rejected: request-malformed")


if __name__ == "__main__":
    main()
