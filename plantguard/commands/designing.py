"""From a rig to a verified design: init, collect, design, verify, codegen."""

import argparse
from pathlib import Path

from .collect import collect as collect
from .collect import register as register_collect
from .init import init as init
from .init import register as register_init
from .options import Commands, command
from .output import check_output, emit


def register(commands: Commands) -> None:
    register_init(commands)
    register_collect(commands)

    parser = command(commands, design)
    parser.add_argument("plant", type=Path, metavar="PLANT.toml", help="the plant file")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.npz", help="the design to write")
    parser.add_argument(
        "--logs", nargs="+", type=Path, metavar="LOG", help="use these in place of the plant file's logs"
    )
    parser.add_argument(
        "--accept-unvalidated",
        action="store_true",
        help="design even on a model that the logs do not support; every later command repeats the warning",
    )

    command(commands, verify, takes_design=True)

    parser = command(commands, codegen, takes_design=True)
    parser.add_argument("-o", "--out", type=Path, default=Path("out/c"), metavar="DIR", help="default: out/c")
    parser.add_argument("--prefix", default="pg", help="starts every file name and public name (default: pg)")
    parser.add_argument(
        "--single",
        action="store_true",
        help="for boards with no double-precision unit: the filter searches in floats, and checks as strictly as ever",
    )


def design(arguments: argparse.Namespace) -> int:
    """Design from a plant file and its logs. Only a design that the verifier proves is saved."""
    from plantguard_offline.designer import design_plant
    from plantguard_offline.spec.plant_file import read_plant
    from plantguard_offline.summary import describe, summarise
    from plantguard_runtime.design_file import save

    plant = read_plant(arguments.plant)
    check_output(arguments.output, arguments.plant, *plant.logs, *(arguments.logs or ()))
    made = design_plant(plant, arguments.logs, arguments.progress, accept_unvalidated=arguments.accept_unvalidated)
    summary = summarise(made)
    save(made, arguments.output)
    verdict = (
        f"Saved as {arguments.output}, but NOT SHOWN TO BE SAFE: see above"
        if made.caveats
        else f"Verified, and saved as {arguments.output}"
    )
    emit(arguments, summary, f"{describe(summary)}\n{verdict}")
    return 0


def verify(arguments: argparse.Namespace) -> int:
    """Prove a design's claims again, from the file alone."""
    from plantguard_offline.proof.verify import verify as prove
    from plantguard_runtime.design_file import checksum, load

    loaded = load(arguments.design)
    claims = prove(loaded)
    digest, caveats = checksum(loaded), loaded.caveats
    verdict = "is proved only against its own model and limits" if caveats else "is verified"
    lines = [f"{arguments.design} {verdict} (checksum {digest[:16]}):", *(f"  - {claim}" for claim in claims), *caveats]
    emit(arguments, {"verified": True, "checksum": digest, "claims": claims, "caveats": caveats}, "\n".join(lines))
    return 0


def codegen(arguments: argparse.Namespace) -> int:
    """Verify a design, and write it as self-contained C99, with an example and a self-test."""
    from plantguard_offline.proof.verify import verify as prove
    from plantguard_runtime.c.codegen import generate
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically

    loaded, prefix = load(arguments.design), arguments.prefix
    prove(loaded)
    sources = generate(loaded, prefix, single=arguments.single)
    for name, text in sources.items():
        write_atomically(arguments.out / name, text)
    text = (
        f"Wrote {', '.join(sources)} to {arguments.out}\nTest them there with: "
        f"cc -std=c99 {prefix}.c {prefix}_selftest.c && ./a.out"
    )
    files = [str(arguments.out / name) for name in sources]
    emit(arguments, {"files": files, "caveats": loaded.caveats}, "\n".join([text, *loaded.caveats]))
    return 0
