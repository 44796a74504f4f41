"""The library gives its advice as Python arguments. The commands give it as flags."""

import re

_FLAGS = {
    "bandwidth": "--bandwidth",
    "block_size": "--block-size",
    "center": "--center",
    "compile": "--compile",
    "dtype": "--dtype",
    "method": "--method",
    "n_resamples": "--resamples",
    "statistic": "--statistic",
    "symmetry": "--symmetry",
}
_ARGUMENT = re.compile(rf"(?<!\S)({'|'.join(_FLAGS)})=(?:'(\w+)'|torch\.(\w+)|(\d+)|True)(?![\w/])")


def as_flags(message: object) -> str:
    """`center='median'` becomes `--center median`, and so on."""

    def flag(match: re.Match[str]) -> str:
        value = match[2] or match[3] or match[4]
        return _FLAGS[match[1]] + (f" {value}" if value else "")

    text = re.sub(r"(--\S+ \w+), (?=--)", r"\1 ", _ARGUMENT.sub(flag, str(message)))
    return text.replace("torch.unique(x, dim=0)", "--drop-duplicates")
