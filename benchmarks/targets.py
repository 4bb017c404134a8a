"""One way to print a figure beside its target."""


def judged(what: str, figure: float, least: float = 0.0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(f"{what}: {figure:.3g} (target: {target}){'' if least <= figure <= most else '  MISSED'}", flush=True)
