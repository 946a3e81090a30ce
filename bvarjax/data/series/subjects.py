"""What a series measures, such as a price or an interest rate, from its words and its values."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvarjax.data.series.looks import has_trend, looks_like
from bvarjax.data.series.source import Source
from bvarjax.data.time.frequencies import at_own_frequency
from bvarjax.data.time.periods import months_in

ACTIVITY, PRICE, WAGE, INTEREST = "activity", "price", "wage", "interest rate"
UNEMPLOYMENT, COMMODITY, MONEY, EXCHANGE = "unemployment", "commodity", "money", "exchange rate"
ASSET, SPREAD, TURNOVER, OTHER = "asset price", "spread", "nominal amount", "other"
KINDS = [
    *(ACTIVITY, PRICE, WAGE, INTEREST, UNEMPLOYMENT, COMMODITY),
    *(MONEY, EXCHANGE, ASSET, SPREAD, TURNOVER, OTHER),
]
# The rank of yields and lending rates, after those of policy rates and other short ones.
LONG_RATE = 2
HEADLINE = (ACTIVITY, PRICE, UNEMPLOYMENT, INTEREST)


class Subject(NamedTuple):
    """What a series is.

    Attributes:
        kind: One of the names above. A real wage or a real interest rate is `OTHER`.
        form: What its values are before any known code: a "level", a "logarithm" or a "change".
            An inflation rate is the change of a price. An interest rate is a level.
        trends: Whether its level grows, as far as the values show one.
        rank: Among series of one kind, the lowest is the one that people quote.
        is_guess: Whether no word said what it is, so that `kind` rests on the values alone.
    """

    kind: str
    form: str
    trends: bool
    rank: tuple[int, int]
    is_guess: bool

    @property
    def is_nominal(self) -> bool:
        """Whether it moves with trend inflation. Oil, money and exchange rates do not."""
        return self.kind in (PRICE, WAGE, INTEREST)


_PRICES = r"prices?|\w*preis\w*|prix|precios?|prezz[io]|precos?|ppi"
_FUELS = (
    r"oil|crude|petrol\w*|gas|gasoline|diesel|fuels?|energy|commodit\w+|metals?|copper|gold|wheat"
    r"|raw materials?|petrole|rohol|energie"
)
# The first pattern that matches whole words decides. The number ranks it within its kind.
_WORDS = [
    (OTHER, 9, r"pmi|sentiment|confidence|uncertainty|volatility|vix|willingness|weights?|ratio"),
    (OTHER, 9, r"of gdp|to (gdp|income|sales|earnings|unemployment)|dividend|spell|dura(tion)?"),
    (SPREAD, 9, r"spreads?|premium|ebp|(yield|rate|bill|paper|month) (less|minus)"),
    (EXCHANGE, 9, r"exchange rates?|[nr]eer|fx|wechselkurs|taux de change|tipo de cambio"),
    (EXCHANGE, 9, r"^the (dollar|euro|yen|pound|swiss|canadian)|^(gbp|usd|eur) ?(?!cpi|gdp)"
                  r"(usd?|eur|gbp|jpy|jap|can|cad|chf|broad)"),
    (ASSET, 9, rf"(share|stock|equity|house|home|property) ({_PRICES})|equit(y|ies)|ftse|nikkei"),
    (ASSET, 9, r"s ?p 500|nasdaq|dax|stoxx|hpi|aktien\w*"),
    (COMMODITY, 9, r"brent|wti|^(oil|poil|gasoline|diesel|energy|gold|copper)$|\w*olpreis"),
    (PRICE, 2, rf"(core|underlying) (cpi|hicp|pce|inflation)|({_PRICES}|cpi|hicp|items)\b.* "
               r"(less|ex|excl\w*|ohne|hors)"),
    (COMMODITY, 9, rf"({_PRICES})\b.* ({_FUELS})|({_FUELS})\b.* ({_PRICES})"),
    (OTHER, 9, r"claims|claimants?|unemployed|vac|vacancies|openings|participation|involuntary"),
    (UNEMPLOYMENT, 0, r"unemp\w*|unrate|jobless|arbeitslos\w*|erwerbslos\w*|chomage|desempleo"
                      r"|paro|disoccupazione|desemprego|werkloosheid|arbetsloshet|失业率|失業率"),
    (INTEREST, 0, r"(policy|bank|cash|repo|refi|refinancing|key|official|funds) rate|fed ?funds"
                  r"|ffr|leitzins|taux directeur|selic"),
    (INTEREST, 1, r"t ?bills?|bill rate|short (term )?(interest )?rate|euribor|libor|eonia|sonia"
                  r"|sofr|estr|overnight|interbank|money market|3 months?\b.* rate"),
    (INTEREST, 2, r"interest(?! (pay|inc|exp))|yields?|yld|(mort\w*|lending|deposit|bond|long|swap)"
                  r"\b.*rates?|d?gs \d+|\w*zins\w*|rendite|interet|interes|interesse|juros|rente"
                  r"|利率|金利"),
    (WAGE, 9, r"wages?|earnings|hourly pay|compensation|awe|labou?r costs?|ulc|\w*lohne?"
              r"|salaires?|salari\w*"),
    (PRICE, 0, r"cpi|hicp|consumer prices?|all items|verbraucherpreis\w*|h?vpi|ipc[ah]?|消费者价格"
               r"|消費者物価\w*|(prix|precios|prezzi|precos)\b.* (consom|consum)\w*"),
    (PRICE, 1, r"inflation\w*|inflacion|inflazione|inflacao|inflatie|infl|cpi\w+|pce prices?"),
    (PRICE, 3, rf"deflators?|deflateur|{_PRICES}|rpi|equivalent rent|nonlabour payments"),
    (MONEY, 9, r"m [0-4]|money|monetary|reserves|credit|loans?|lending|debt|securities|geldmenge"
               r"|assets|liabilities|net worth|property|kredit\w*"),
    (ACTIVITY, 0, r"r?gdp|gross domestic product|bip|bruttoinlandsprodukt|pib|pil|bbp|国内生产总值"
                  r"|国内総生産|(produit|producto|prodotto|produto) inter\w+"),
    (ACTIVITY, 1, r"industrial production|ip|iop|industrieproduktion|gnp|gva|r?output"
                  r"|(production|produccion|produzione|producao) industri\w+"),
    (ACTIVITY, 2, r"production|produktion|consumption|spending|investment|exports?|imports?|income"
                  r"|sales?|retail|orders|inventories|employment|emp|payrolls?|jobs|hours|hrs|ios"
                  r"|productivity|labou?r force|starts|permits|\w*konsum\w*|investitionen|emploi"
                  r"|consommation|consumo|inversion|empleo|beschaftig\w+|receipts"),
]  # fmt: skip
# Symbols that mean something only as a whole name: those of papers, and of the GVAR and AWM data.
_SYMBOLS = [
    (ACTIVITY, 0, "y dy yer"),
    (ACTIVITY, 2, "pcr gcr itr xtr mtr lnn len lfn lprod ywr ywrx dc"),
    (PRICE, 1, "p dp pi inf pcd hicpsa"),
    (PRICE, 3, "yed gcd itd xtd mtd yfd hex hexsa epi"),
    (WAGE, 9, "w dw wrn"),
    (UNEMPLOYMENT, 0, "u ur une urx"),
    (INTEREST, 1, "i r ff stn tbi bill"),
    (INTEREST, 2, "lr ltn ebill tblong"),
    (COMMODITY, 9, "poil poilu pcomu compr pmat pmetal heg"),
    (EXCHANGE, 9, "ep q een exr"),
    (ASSET, 9, "eq"),
    (TURNOVER, 9, "yin win gon tin yfn"),
]
_PATTERNS = [(kind, rank, re.compile(rf"\b(?:{x})\b")) for kind, rank, x in _WORDS]
_BY_SYMBOL = {x: (kind, rank) for kind, rank, symbols in _SYMBOLS for x in symbols.split()}
# A country before or after a symbol, as in US.y, or a mark for abroad, as in pi_f.
_PLACE = re.compile(r"^(?P<before>[A-Z]{2,3})[._ ]|[._ ](?P<after>[A-Z]{2,3}|f|star)$")
_REAL = re.compile(r"\b(real|reale?[nrs]?|reel(le)?s?|chained|volumes?|constant|preisbereinigt)\b")
_CURRENT = re.compile(r"\b(nominal\w*|current prices|ngdp)\b|^(\w+ of )?dollars$")
_VALUATION = re.compile(r"\b(constant|current|market|basic|chained|\d{4}) prices\b|preisbereinigt")
_CHANGE = re.compile(r"\b(infla\w+|infl?|growth|change|yoy|qoq|mom|d[pyw]|e?pi|veranderung\w*)\b")
# Words that do not narrow a series down, as "food" or "youth" does.
_NEUTRAL = {"all", "total", "tot", "index", "real", "rate", "sa", "log", "ln", "federal", "us"}
# No rate in per cent is usually above this.
_LARGEST_RATE = 100
# A year's inflation is correlated with the year before's by more than this, and real growth is not.
_INERTIA = 0.65


def _plain(text: str) -> str:
    """Return lower-case words with no accents. CamelCase, digits and a leading log come apart."""
    text = "".join(x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])", " ", text)
    text = re.sub(r"^d?(log|ln)(?=r?gdp|cpi|ip$)", r"\1 ", text.lower())
    return " ".join(re.findall(r"[^\W_]+", text))


def _named(name: str, texts: list[str]) -> tuple[str, tuple[int, int]] | None:
    """Return the kind and the rank from the first text that says something, or from a symbol."""
    for text in texts:
        text = _VALUATION.sub("", text)
        for kind, rank, pattern in _PATTERNS:
            if pattern.search(text):
                return kind, (rank, len({*pattern.sub("", text).split()} - _NEUTRAL))
    place = _PLACE.search(name)
    found = _BY_SYMBOL.get(_PLACE.sub("", name, count=1).lower())
    abroad = 0 if place is None else 1 if place[place.lastgroup or 0] == "US" else 2
    return found and (found[0], (found[1], abroad))


def _form(values: pd.Series, kind: str | None, words: str, a_year: int, trends: bool) -> str:
    looks = looks_like(values, words, a_year)
    if kind in (INTEREST, UNEMPLOYMENT, SPREAD):  # A rate may be small, and may dip below zero.
        turns = kind != SPREAD and 0.2 < (values[values != 0] < 0).mean() < 0.8
        return "change" if turns and values.diff().var() > values.var() / 2 else "level"
    if kind in (ACTIVITY, PRICE, WAGE) and not trends:
        is_small = values.abs().median() < _LARGEST_RATE / 4 and looks != "logarithm"
        swings = values.min() <= (0 if kind == ACTIVITY else values.max() / 3)
        if _CHANGE.search(words) or (is_small and swings and (values.diff() < 0).mean() > 0.25):
            return "change"
    return looks or "level"


def _guessed(values: pd.Series, a_year: int) -> str:
    """An index whose growth has inertia is a price. Other series that grow are taken as real."""
    growth = np.log(values).diff(a_year)
    is_index = any(values.min() < 1.05 * base and values.max() > 0.95 * base for base in (1, 100))
    is_long = growth.count() > 15 * a_year and growth.std() > 0
    return PRICE if is_index and is_long and growth.autocorr(a_year) > _INERTIA else ACTIVITY


def _subject(name: str, values: pd.Series, source: Source) -> Subject:
    values = at_own_frequency(values)
    is_dated = isinstance(values.index, pd.PeriodIndex)
    a_year = max(round(12 / (months_in(values.index) or 3)), 1) if is_dated else 4
    texts = [x for x in (Source().title(name), source.title(name)) if x != name] + [name]
    texts, unit = [_plain(x) for x in texts], _plain(source.unit(name, is_level=True))
    kind, rank = _named(name, texts) or (None, (9, 0))
    is_declared = name in source.scales and source.codes[name] > 1
    trends = values.count() > 2 and has_trend(values, a_year)
    if is_declared or source.codes.get(name, 1) > 3:
        form, trends = "level", trends or (is_declared and source.codes[name] > 4)
    else:
        form = _form(values.dropna(), kind, " ".join([*texts, unit]), a_year, trends)
    if kind is None:
        grows = trends and form == "level" and not is_declared and source.usual(name) != "rates"
        return Subject(_guessed(values, a_year) if grows else OTHER, form, trends, rank, True)
    is_real = any(map(_REAL.search, [texts[0], unit]))
    if kind in (INTEREST, UNEMPLOYMENT) and values.median() > _LARGEST_RATE:
        kind = OTHER  # A number of people, or a volume of loans.
    elif kind == ACTIVITY and form != "change" and source.usual(name) == "rates":
        kind, form = OTHER, "level"  # A share.
    elif is_real and kind in (PRICE, WAGE, INTEREST):
        kind = OTHER
    elif kind == ACTIVITY and not is_real and any(map(_CURRENT.search, [texts[0], unit])):
        kind = TURNOVER
    elif kind == ACTIVITY and rank[0] == 0 and not is_real and "rgdp" not in texts[0]:
        rank = (0, rank[1] + 1)  # Beside a real GDP, a plain one is nominal.
    return Subject(kind, form, trends, rank, False)


def subjects(data: pd.DataFrame, source: Source) -> dict[str, Subject]:
    """Tell what each series is. Of the `source`'s levels, only those of the data's rows count."""
    levels, plain = source.levels, pd.DataFrame(data.to_numpy(), data.index, data.columns)
    if levels is None or levels.index.dtype != data.index.dtype:
        levels = plain
    levels = levels.reindex(data.index)
    return {x: _subject(x, (levels if x in levels else plain)[x], source) for x in data.columns}


def most_quoted(found: Mapping[str, Subject]) -> list[str]:
    """Return the series that stand for activity, prices, unemployment and the interest rate."""
    # Anything that grows is guessed to be activity, which says little unless a price stands out.
    trusts = any(x.is_guess and x.kind == PRICE for x in found.values())
    known = {name: x.kind for name, x in found.items() if trusts or not x.is_guess}
    groups = ([name for name, own in known.items() if own == kind] for kind in HEADLINE)
    return [min(names, key=lambda name: found[name].rank) for names in groups if names]
