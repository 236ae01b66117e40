"""What a name or a cell means, by the words of tills and languages in `words.toml`."""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib import resources

PRODUCT_WORDS = "product", "title", "description", "code"


@cache
def listed(key: str) -> list[str]:
    """The entries under this key in every section, as they are written."""
    sections = tomllib.loads((resources.files(__package__) / "words.toml").read_text("utf-8"))
    return [entry for section in sections.values() for entry in section.get(key, ())]


@lru_cache(maxsize=10_000)
def plain(text: str) -> str:
    """Its words in lower case and without accents, with one space between them."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).replace("#", " no ")
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


@cache
def known(*keys: str) -> frozenset[str]:
    return frozenset(plain(entry) for key in keys for entry in listed(key))


def means(text: str, *keys: str) -> bool:
    """Whether the whole text is an entry."""
    return plain(text) in known(*keys)


def mentions(text: str, *keys: str) -> bool:
    """Whether an entry is among its words."""
    padded = f" {plain(text)} "
    return any(f" {entry} " in padded for entry in known(*keys))


def consists_of(text: str, *keys: str) -> bool:
    """Whether it is an entry, or each of its words is one."""
    return means(text, *keys) or known(*keys).issuperset(plain(text).split())


def is_product(name: str) -> bool:
    return mentions(name, *PRODUCT_WORDS) and not mentions(name, "quantity")
