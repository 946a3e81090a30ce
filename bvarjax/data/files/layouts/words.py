"""The headings and labels that say what a column or a row of a file is."""

import re

from bvarjax.data.time.seasons import folded


class Words:
    """A set of headings, whatever their case, accents and punctuation."""

    def __init__(self, pattern: str) -> None:
        self.pattern = re.compile(pattern)

    def __contains__(self, heading: str) -> bool:
        # SDMX files may follow a code with its label, as in "OBS_VALUE: Observation value".
        words = re.sub(r"[\W_]+", " ", folded(heading[:80].partition(":")[0])).strip()
        return bool(self.pattern.fullmatch(words))


_MONTH = r"months?|mon|monat|mois|mes|mese|maand|manad|maned|miesiac|месяц|月份?|월"
MONTH = Words(_MONTH)
QUARTER = Words(r"q|quarter|qtr|quartal|trimestre|kwartaal|kvartal|季度|四半期|분기")
HALF_YEAR = Words(r"half( year)?|semest(er|re)|halbjahr|半期|半年|반기")
TWO_MONTHS = Words(r"bimest(er|re)")
DATE = Words(
    r"(sas|observation ?|ref |obs )?dates?|datum|fecha|dato|time( ?period|stamp)?|period[eo]?|obs"
    r"|zeit(raum)?|tid|years?|jahr|annee|ano|anno|jaar|rok|quarter|qtr|quartal|trimestre|kwartaal"
    rf"|kvartal|day|tag|jour|dia|giorno|yyyy ?(mm|q)( ?dd)?|дата|год|{_MONTH}"
    r"|half( year)?|semest(er|re)|halbjahr|bimestre|(fiscal|financial) year|fy"
    r"|日期|日付|时间|時間|時点|期間|年[份度月次]?|年月日"
    r"|季度|四半期|日|날짜|일자|연도|년도?|분기|시점|기간"
)
RELEASE_END = Words(r"real ?time end|valid (to|until)")
RELEASE_DAY = Words(
    r"real ?time .*|.*(date|datum|fecha|day|日).*|vintage|as ?of|released|published"
)
RELEASE = Words(
    r"real ?time (start|end)|valid ?(from|to|until)|as ?of( date)?|(last )?update[ds]?( on| at)?"
    r"|(\w+ )*(release[ds]?|publi(shed|cation|cacion|cacao|e)|pubblicazione|vintage|revis(ion|ed)"
    r"|announce(d|ment)|veroffentlich\w+|divulgacao|diffusion)( (date|day|time|on|at|le|am))?"
    r"|estimate|edition|version|pub date|stand|datenstand|mise a jour|дата публикации"
    r"|公表日|発表日|发布(日期|时间)|발표일|공표일"
)
COUNTER = Words(r"|unnamed 0|index|x|id|no|nr|n|t|row|1")
CODES = Words(r"transform|tcodes?")
FACTORS = Words(r"factors")
IDENTIFIER = Words(
    r"((time )?series |serie |variable )?(id|key|code|identifier)|cdid|mnemonics?|ticker|vector"
    r"|symbol|kennung|kurzel|schlussel|codigo|codice|clave|idbank|identifiant"
    r"|(code|cle) (de la )?serie"
)
TITLE = Words(
    r"(series |indicator |variable )?(title|name|label)|titel|titre|titulo|titolo|libelle|nombre"
    r"|bezeichnung|intitule|nom|omschrijving"
)
DESCRIPTION = Words(
    r"(series |data item )?description|desc|beschreibung|descripcion|descrizione|descricao"
)
UNIT = Words(
    r"units?( of measure| measure| name)?|uom|(mass)?einheit|unites?|unidad(es?)?|unita"
    r"|eenheid|enhet"
)
FREQUENCY = Words(r"frq|freq(uency)?( of observation)?|frequenz|frequence|frecuencia|periodicite")
# Rows of metadata and columns of keys that are no name of a series.
TECHNICAL = Words(
    r"(data )?source.*|quelle|fuente|fonte|(series |data )?type|notes?|important notes|preunit"
    r"|seasonal adjustment|dataflow|structure.*|action|last update.*|decimals|scal(e|ar).*"
    r"|weights?|gewicht\w*|(no of |number of )?observations"
    r"|unit mult.*|time format|collection.*|title compl|line"
)
VALUE = Words(
    r"obs value|(observation )?values?|valeurs?|werte?|valor(es)?|valore|waarde|varde|wartosc"
)
OBSERVATION = Words(r"obs value")
FLAG = Words(r".*\b(flags?|footnotes?)\b.*|(obs|observation|conf|confidentiality) .*|status|symbol")
# A column of whole numbers under such a heading numbers countries or firms, and not quarters.
MEMBER = Words(r"(.* )?(id|code)|country|region|state|firm|geo|land|pays|pais|unit|sector|group")
_WHOLE = r"|m13|q0?5|s0?3|a01|year|annual.*|total|avg|average|mean|jahr.*|insgesamt|annee|anual|ano"
WHOLE_YEAR = Words(_WHOLE)
YEARS_SUMMARY = Words(rf"half ?[12]|[hs][12]|q[1-4]|{_WHOLE}")
_UNIT_TEXT = re.compile(
    r"[%$\u20ac\u00a3\u00a5]|= ?100\b|^(in )?(per ?cent\w*|prozent|index|euros?|eur|usd|dollars?)$"
    r"|^(in )?(thousand|million|billion|mio|mrd|mill)\w*\b",
    re.IGNORECASE,
)


def is_unit(cell: str) -> bool:
    return len(cell) <= 40 and bool(_UNIT_TEXT.search(cell))
