"""The code page of a text that is not Unicode."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

# Each language's letters outside ASCII, roughly from the commonest to the rarest.
_WESTERN = ("éèàêçôîâùûëïœ", "üäöß", "óíáéñúü", "ãçáéíóêõúâôà", "àèùòéì", "åøæé", "äåöé", "áíðóþæúöéý")
_CENTRAL = ("łęążóśćńź", "íáěéřýžčšůúňťď", "áíýčžšéúľťôňäóďĺŕ", "éáöóőüíúű", "ăîşţâ", "čšžćđ")
_CYRILLIC = ("оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфъё", "оаниівтерскулдмпязьбгчхцїжйюшєщфґ", "аиоенрстјвдукмлпзгбчшцћњжљђхфџ")
_GREEK = ("αοιετνσηρκπμλυςάίέόήγδωύχθώφβξζψϊϋΐΰ",)
_LANGUAGES = {  # the first of equally likely code pages is taken
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "iso8859-2": _CENTRAL,
    "cp1254": ("ıüşçğöİâ",),
    "cp1251": _CYRILLIC,
    "cp1253": _GREEK,
    "iso8859-7": _GREEK,
    "koi8-u": _CYRILLIC,
    "cp866": _CYRILLIC,
    "cp852": _CENTRAL,
    "mac-roman": _WESTERN,
}
_OTHERS = ("cp1257", "cp850", "iso8859-5", "cp737", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5")
_SIGNS = "–—‘’“”„«»…°±×·§€£©®≥≤№\u00a0"
_IMPLAUSIBLE = -9.0  # the logarithm of the chance of a character that the language does not use there
_POOR = -5.0  # a mean below this is no language of those above


def _is_well_formed(word: str, latin: bool) -> bool:
    """Whether a word has a usual pattern of capitals, one script, and no spelling that its language forbids."""
    plain = sum(letter.isascii() for letter in word)
    if not (word.islower() or word.isupper() or word.istitle()):
        return False
    if latin:
        return (plain > 0 or len(word) < 3) and not re.search("õ(?!e)", word)
    if re.search("[α-ω]", word):
        accents = unicodedata.normalize("NFD", word).count("\u0301")
        return not plain and not re.search("ς.|σ$", word) and (accents == 1 or (len(word) < 5 and not accents))
    return not plain and not re.match("[ъыь]|[^аеёиоуыэюяіїєърαεηιουω]{4,}$", word.lower())


def _log_chance(text: str, letters: str) -> float:
    """How likely the characters outside ASCII are in a language, whose letters follow Zipf's law."""
    latin, total = letters[0] < "\u0370", 0.0
    for token, count in Counter(re.findall(r"[^\W\d_]+|[^\0-\x7f]", text)).items():
        if token.isascii():
            continue
        if not token.isalpha():
            total += count * (-3.0 if token in _SIGNS else _IMPLAUSIBLE)
            continue
        total -= 2.0 * count if token.isupper() else 0.0
        formed = _is_well_formed(token, latin)
        for letter in (letter for letter in token if not letter.isascii()):
            rank = max(letters.find(letter), letters.find(letter.lower()))
            usual = -1.0 - math.log(rank + 3) - 1.5 * (len(token) == 1)
            total += count * (usual if formed and rank >= 0 else _IMPLAUSIBLE)
    # A sign between two letters is a letter of another code page.
    return total + _IMPLAUSIBLE * len(re.findall(r"[^\W\d_][^\w\0-\x7f’–—\u00a0](?=[^\W\d_])", text))


def code_page(data: bytes, names: Iterable[object] = ()) -> str:
    """The code page in which the text has the `names` that the user looks for, and is most like some language."""
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]*", data[:2_000_000])))
    sample = b" ".join(words[:300])[:5000]
    chances = {
        page: max(_log_chance(sample.decode(page, errors="replace"), letters) for letters in languages)
        for page, languages in _LANGUAGES.items()
    }
    # Each Western language counts for a word of its own too, since a list of countries mixes them.
    mixed = sum(
        max(_log_chance(word, own) for own in _WESTERN) - 0.5 for word in sample.decode("cp1252", "replace").split()
    )
    chances["cp1252"] = max(chances["cp1252"], mixed) + 1.0
    chances |= {page: chance - 1.0 for page, chance in chances.items() if not page.startswith("cp125")}  # rarer
    ranked = sorted(chances, key=lambda page: -chances[page])
    wanted = [unicodedata.normalize("NFC", str(name)).casefold() for name in names if not str(name).isascii()]
    for page in (*ranked, *_OTHERS) if wanted else ():
        text = data.decode(page, errors="replace").casefold()
        if all(word in text for name in wanted for word in name.split()[-1:]):
            return page
    if chances[ranked[0]] > _POOR * sum(byte > 127 for byte in sample):
        return ranked[0]
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(data[:200_000]).best():
            return best.encoding
    return "cp1252"
