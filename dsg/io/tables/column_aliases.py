"""Column roles, and the column names that indicate each. All readers share these definitions.

The names include those of SMART, EarthRanger, Movebank, ODK and KoboToolbox, and of police forces' open data.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from typing import Literal, NamedTuple

from dsg.io.tables.headers import ColumnName

type NamePredicate = Callable[[ColumnName], bool]

_DATE_WORDS = "date datetime timestamp fecha datum tanggal dt"
_OCCURRENCE_WORDS = (
    "incident event occurrence occurred occur occ happened offence offense crime hecho hechos evento ocurrencia "
    "ocorrencia fato faits tat kejadian"
)
_EVENT_WORDS = f"{_OCCURRENCE_WORDS} waypoint observation observed find found seen sighting hallazgo constat fund"
_STOP_WORDS = "of the time de del la da do des du"
_CLERICAL_WORDS = (
    "modified update updated edit edited created creation added inserted import imported export exported downloaded "
    "submission submitted envio upload uploaded sync synced transmitted received entered entry processed published "
    "outcome end to closed completion last next previous birth due query download load server review "
    "reviewed approval approved verified completed saisie soumission carga erfassung unggah insert sent follow "
    "version expiry deploy deployment fitted court hearing"
)
_REPORT_WORDS = (
    "reported report rptd rpt recorded logged registro reporte denuncia comunicacao signalement melde anzeige laporan"
)
_PERIOD_WORDS = "period month week day season quarter year date shift"
_LOCATION_WORDS = "site block cell sector zone area region beat target location place ward district precinct"
_IDENTIFIER_WORDS = "id no nr num nbr number numero key ref reference uuid guid"
_OBSERVER_WORDS = (
    "member members ranger rangers observer observers employee officer officers scout scouts staff by guardaparque "
    "guardaparques observador ecogarde observateur petugas guard guards ecoguard warden wardens participant personnel "
    "agent agents garde gardes"
)
_OBSERVER_QUALIFIERS = (
    "name names full given family patrol team lead found observed entered in charge on duty present eco"
)
_QUANTITY_WORDS = "quantity qty tally anzahl cantidad quantite quantidade jumlah"
_COUNT_WORDS = f"count number no nr num n nb total of found {_QUANTITY_WORDS}"
_EFFORT_WORDS = (
    "effort patrol patrols patrolled visits coverage probability distance walked km kms kilometres kilometers miles "
    "hours hrs minutes days nights shifts"
)
_INCIDENT_WORDS = "finds incidents attacks responses events cases detections offences offenses crimes"
_EVIDENCE_WORDS = "snares traps carcasses thefts violations"
_INCIDENT_TYPES = "find incident attack event case detection offence offense crime snare trap carcass theft violation"
_NON_AMOUNT_WORDS = (
    "id name type date leader team per rate to from since period month year age previous prior past nearby camera "
    "perpendicular radial sighting leg cumulative"
)
MEASUREMENT_UNITS = (
    "kg kgs kilo kilos kilogram kilograms g grams lb lbs t tons tonnes l litres liters m m3 metres meters ha"
)
_DISPOSITION_WORDS = "removed destroyed confiscated collected seized left active inactive closed solved"
_NON_COUNT_WORDS = f"{_NON_AMOUNT_WORDS} code last checked min kg weight"

_CASE_WORDS = (
    "incident inc case crime offence offense occurrence complaint cmplnt dr caso expediente dossier ocorrencia"
)
_PARTY_WORDS = "victim suspect offender arrestee perp vic charge charges offence offense statute"
_FIX_QUALIFIERS = "is has fix gps location position point record status type quality flag flags ok success attempt"

COORDINATE_ALIASES = {
    "longitude": "longitude lon long lng xlong longitud langengrad laengengrad lengtegraad bujur долгота 经度 経度",
    "latitude": "latitude lat ylat latitud breitengrad breedtegraad lintang lattitude широта 纬度 緯度",
    "easting": "easting eastings rechtswert ostwert utme utmx",
    "northing": "northing northings hochwert nordwert utmn utmy",
    "x": "x xcoord",
    "y": "y ycoord",
}
"""Words for each axis. `coordinate_columns` groups the matching columns into pairs."""

EAST_STEMS = "x lon long lng lange laenge rechts boylam e east est este ost w west oeste"
NORTH_STEMS = "y lat breite hoch enlem n north nord norte s south sud sur"
"""Names that differ only in these stems, such as `nest_x` and `nest_y`, are a candidate coordinate pair."""

COORDINATE_QUALIFIERS = (
    "coord coords coordinate coordinates location position pos point gps geo map centroid centre center site cell grid "
    "waypoint utm wgs84 wgs 84 decimal dd deg degree degrees d m metre metres meter meters km kilometre kilometres "
    "kilometer kilometers ft feet mi mile miles cd g grad grados graus degres"
)
ANGLE_PART_ALIASES = {
    "minutes": "min mins minute minutes minutos minuten menit m mm",
    "seconds": "sec secs second seconds segundos secondes sekunden detik s ss",
    "hemisphere": "hemisphere hem hemi hemisferio hemisphaere ns ew n s e w",
}
UNIT_NAMES = (
    "deg degree degrees degrees_north degrees_east dd utc m km km2 km² m2 m² ha ft mi metres meters h hr hrs hours min "
    "days kg % $ € £ usd eur count number animals units unit yyyy-mm-dd dd/mm/yyyy mm/dd/yyyy °"
)

_PAYOFF_NAME_SETS = (
    ("defender covered", "defender uncovered", "attacker covered", "attacker uncovered"),
    ("defender reward", "defender penalty", "attacker penalty", "attacker reward"),
)
_PLAYER_SYNONYMS = {"leader": "defender", "def": "defender", "follower": "attacker", "att": "attacker"}
_PAYOFF_QUALIFIERS = {"payoff", "payoffs", "utility", "value", "u", "s", "if", "when", "type", "vs", "against"}
PAYOFF_COLUMNS = _PAYOFF_NAME_SETS[0]


def match_exact(column_names: str) -> NamePredicate:
    """Return a predicate that accepts exactly the comma-separated `column_names`."""
    word_tuples = {tuple(column_name.split()) for column_name in column_names.split(",")}
    return lambda column_name: column_name.words in word_tuples


def match_words(*groups: str, excluded: str = "") -> NamePredicate:
    """Return a predicate that requires a word from each group, and none of `excluded`, in the name or its unit."""
    required_groups = [set(group.split()) for group in groups]
    excluded_words = set(excluded.split())
    return lambda column_name: (
        all(words & column_name.terms for words in required_groups) and not excluded_words & column_name.terms
    )


def match_only_words(*groups: str, optional: str = "") -> NamePredicate:
    """Return a predicate that requires a word from each group, and allows no others except those in `optional`."""
    has_words = match_words(*groups)
    allowed = set(" ".join([*groups, optional]).split())
    return lambda column_name: has_words(column_name) and allowed.issuperset(column_name.words)


def match_any(*predicates: NamePredicate) -> NamePredicate:
    """Return the disjunction of `predicates`."""
    return lambda column_name: any(predicate(column_name) for predicate in predicates)


def match_by_priority(column_names: str) -> tuple[NamePredicate, ...]:
    """Return an exact-match predicate for each of the comma-separated `column_names`, in order."""
    return tuple(map(match_exact, column_names.split(",")))


class ColumnRole(NamedTuple):
    """The criteria for assigning a role to a column.

    Attributes:
        predicates: Predicates on the column name, in descending priority.
        content_type: The key in `type_inference.CONTENT_CHECKS` of the check on the column's values.
        weak_predicates: Predicates for names that rank below an uninformative name.
        is_inferable: Whether the values alone suffice to assign the role.
    """

    predicates: tuple[NamePredicate, ...]
    content_type: Literal[
        "anything", "dates", "sites", "names", "amounts", "efforts", "identifiers", "people", "points"
    ] = "anything"
    weak_predicates: tuple[NamePredicate, ...] = ()
    is_inferable: bool = False

    @lru_cache(16_384)  # noqa: B019 (roles are module constants)
    def rank_name(self, column_name: ColumnName) -> int:
        """Return a positive rank for a matching name (higher is better), a negative one for a weak match, else 0."""
        rank = next(
            (len(self.predicates) - index for index, accepts in enumerate(self.predicates) if accepts(column_name)), 0
        )
        return rank or next(
            (-1 - index for index, accepts in enumerate(self.weak_predicates) if accepts(column_name)), 0
        )


is_case_number = match_any(
    match_only_words(_CASE_WORDS, _IDENTIFIER_WORDS, optional="unique de do du"),
    match_exact("event unique id, event number, ccn, urn, aktenzeichen"),
)

is_party_column = match_words(_PARTY_WORDS, excluded="count in")
"""A table with such a column may have one row per victim or charge, regardless of its identifier's name."""

is_quantity_column = match_only_words(_QUANTITY_WORDS, optional=_COUNT_WORDS)

is_day_of_year = match_any(
    match_only_words("doy yday jday julian ordinal", optional=f"day date {_EVENT_WORDS}"),
    match_only_words("day", "year", optional=f"of the {_EVENT_WORDS}"),
)
is_outcome_column = match_words("arrests seizures poaching found", excluded=_NON_AMOUNT_WORDS)
is_rejection_flag = match_any(
    match_words("outlier outliers"),
    match_only_words(
        "invalid bad rejected exclude excluded exclusion deleted junk ignore ignored discard discarded spike",
        optional=f"{_FIX_QUALIFIERS} as flagged marked manually",
    ),
    match_only_words("flagged", "fix gps location position", optional=_FIX_QUALIFIERS),
    match_only_words("no failed", "fix gps"),
)
is_validity_flag = match_any(
    match_only_words("visible valid validity validated fix", optional=_FIX_QUALIFIERS),
    match_only_words("validity", "code", optional=_FIX_QUALIFIERS),
    match_only_words("gps qc", "status quality ok success", optional=_FIX_QUALIFIERS),
)
is_inclusion_flag = match_only_words("use usable keep include", optional=f"{_FIX_QUALIFIERS} in for analysis")
is_fix_type = match_only_words("fix", "type", optional="gps")
is_argos_class = match_any(
    match_only_words("lc", optional="argos"), match_only_words("location loc", "class quality", optional="argos")
)
is_unqualified_flag = match_only_words(
    "flag flagged duplicate test error suspect suspicious doubtful questionable",
    optional=f"{_FIX_QUALIFIERS} manually qa qc",
)
is_unqualified_status = match_only_words(
    "status quality result outcome review", optional=f"{_FIX_QUALIFIERS} validation state patrol"
)
"""An unqualified flag or status may refer to the GPS fix, the incident or the patrol."""


def _match_date_component(words: str) -> tuple[NamePredicate, ...]:
    """Return predicates for a bare name such as `year`, and for a qualified one such as `occurrence year`."""
    return match_exact(words.replace(" ", ",")), match_only_words(words, _EVENT_WORDS, optional=_STOP_WORDS)


COLUMN_ROLES = {
    # Time.
    "date": ColumnRole(
        (
            # A waypoint's date takes priority over that of its patrol, which may span several days.
            *match_by_priority("waypoint date, observation date, incident date, event date"),
            match_any(
                match_only_words(_OCCURRENCE_WORDS, f"{_DATE_WORDS} on", optional=_STOP_WORDS),
                match_exact("occurred at"),
            ),
            match_only_words(_EVENT_WORDS, f"{_DATE_WORDS} on", optional=_STOP_WORDS),
            match_exact("date, fecha, datum, tanggal"),
            match_exact("date time, datetime"),
            match_exact("date of patrol, date of visit"),
            match_only_words(f"{_EVENT_WORDS} patrol visit survey", "day data", optional="of the da do"),
            *match_by_priority("timestamp, reported at, recorded at, event time"),
            match_only_words(f"{_DATE_WORDS} time", "local lmt", optional="study fix gps"),
            match_words(
                f"{_DATE_WORDS} when at", f"{_EVENT_WORDS} from", excluded=f"{_CLERICAL_WORDS} {_REPORT_WORDS}"
            ),
            match_words(_DATE_WORDS, excluded=f"{_CLERICAL_WORDS} {_REPORT_WORDS}"),
            match_any(
                match_exact("occurred, happened, observed, obs time, tatzeit"),
                match_only_words("gps fix acquisition", "time"),
            ),
            match_exact("today"),
            match_words(_DATE_WORDS, excluded=_CLERICAL_WORDS),
            *match_by_priority("month, year month, period, week, quarter, day, time, when, data, start, ts, epoch"),
        ),
        "dates",
        weak_predicates=(match_words("created creation received"), match_words(_CLERICAL_WORDS), match_exact("year")),
        is_inferable=True,
    ),
    "year": ColumnRole(_match_date_component("year yr yyyy iyear ano annee jahr tahun")),
    "quarter": ColumnRole((match_exact("quarter"),)),
    "month": ColumnRole(_match_date_component("month imonth mes mois monat bulan")),
    "week": ColumnRole((match_only_words("week", optional=f"{_IDENTIFIER_WORDS} iso of year"),)),
    "day": ColumnRole((match_exact("day of month"), *_match_date_component("day iday dia jour"), is_day_of_year)),
    "time": ColumnRole((match_words("time", excluded=_CLERICAL_WORDS),)),
    "period": ColumnRole((*match_by_priority(_PERIOD_WORDS.replace(" ", ",")), match_words(_PERIOD_WORDS))),
    # Location. `site` refers to an existing game's sites, and `name` defines those of a new game.
    "site": ColumnRole(
        (
            match_exact("site, site name"),
            match_any(
                match_only_words(_LOCATION_WORDS, optional="grid id name code no number"),
                match_exact("response, name, sites"),
                match_words("site block sector zone beat", excluded="utm time previous last next home start"),
            ),
        ),
        "sites",
        is_inferable=True,
    ),
    "name": ColumnRole(
        (
            *match_by_priority("name, site, site name"),
            *match_by_priority(
                "region, location, area, zone, target, sites, block, cell, sector, beat, station, place"
            ),
            lambda title: title.words[1:] == ("name",),
            lambda title: title.words[1:] == ("id",),
            *match_by_priority("id, code, index"),
        ),
        "names",
        weak_predicates=(match_exact("ward, district, precinct"),),
        is_inferable=True,
    ),
    "post": ColumnRole(
        (
            match_exact("post, post name"),
            match_words("post posts camp station base outpost"),
            match_exact("name, site"),
        ),
        "names",
        is_inferable=True,
    ),
    "street": ColumnRole(
        match_by_priority("street name, street, place name, place, locality, neighbourhood, neighborhood")
    ),
    "position": ColumnRole(
        (
            match_exact("wkt, geometry, geom, the geom, wkt geom, shape"),
            match_exact("position, coordinates, geopoint, gps, point, lat long, lat lon, latlng, geolocation"),
        ),
        "points",
        is_inferable=True,
    ),
    "bearing": ColumnRole((match_exact("direction, bearing, azimuth, heading"),)),
    # Amounts.
    "count": ColumnRole(
        (
            match_exact("finds"),
            match_only_words("count found", optional=_COUNT_WORDS),
            match_only_words(_INCIDENT_WORDS, optional=_COUNT_WORDS),
            match_any(
                match_words(
                    f"{_INCIDENT_WORDS} {_EVIDENCE_WORDS}", excluded=f"{_NON_COUNT_WORDS} {_DISPOSITION_WORDS}"
                ),
                match_words(
                    _INCIDENT_TYPES,
                    f"count found {_QUANTITY_WORDS}",
                    excluded=f"{_NON_COUNT_WORDS} {_DISPOSITION_WORDS}",
                ),
            ),
            match_words(_EVIDENCE_WORDS, excluded=_NON_COUNT_WORDS),
            lambda title: is_quantity_column(title) and title.terms.isdisjoint(MEASUREMENT_UNITS.split()),
        ),
        "amounts",
        # These apply only where a count is required, as in an aggregated log.
        weak_predicates=(
            is_outcome_column,
            match_words("count quantity qty", excluded=f"{_NON_AMOUNT_WORDS} {_EFFORT_WORDS}"),
        ),
    ),
    "effort": ColumnRole(
        (
            match_exact("effort"),
            match_words(_EFFORT_WORDS, excluded=f"{_NON_AMOUNT_WORDS} {_INCIDENT_WORDS} {_EVIDENCE_WORDS}"),
        ),
        "efforts",
    ),
    "cost": ColumnRole(match_by_priority("cost, patrol cost, costs")),
    "teams": ColumnRole((match_exact("teams"), match_only_words("teams team patrols", optional=_COUNT_WORDS))),
    # Grouping and validity of rows.
    "id": ColumnRole(
        (
            lambda title: is_case_number(title) and not is_party_column(title),
            *match_by_priority("report id, event id, observation id, serial number"),
            match_only_words("report", _IDENTIFIER_WORDS),
            # One report may list several offenses.
            match_any(is_case_number, match_only_words("event observation serial", _IDENTIFIER_WORDS)),
            match_exact("id, reference, ref"),
        ),
        "identifiers",
    ),
    "waypoint": ColumnRole((match_only_words("waypoint", _IDENTIFIER_WORDS),), "identifiers"),
    "team": ColumnRole(
        (match_only_words(_OBSERVER_WORDS, optional=f"{_IDENTIFIER_WORDS} {_REPORT_WORDS} {_OBSERVER_QUALIFIERS}"),),
        "people",
    ),
    "flag": ColumnRole((is_rejection_flag, is_validity_flag, match_words("fix gps status quality flag flagged"))),
    # A history of play.
    "response": ColumnRole(match_by_priority("response, responses, attacked, attacked site, site attacked")),
    "state": ColumnRole((match_exact("state"),)),
}

is_clerical = match_words(f"{_CLERICAL_WORDS} home dropoff destination")
is_point_subject = match_only_words(f"{_INCIDENT_TYPES} observation obs sighting fix start camp post")
"""Other names that end in `_x` and `_y`, such as `snares_x`, may be suffixes from a data frame join."""

is_in_semicircles = match_any(match_words("semicircles"), match_exact("position lat, position long"))
is_in_ten_millionths = match_words("e7")

is_hemisphere_pair = match_any(
    match_words("hemisphere hemispheres hem hemi hemisferio hemisphaere nsew"),
    match_only_words("n ns", "e ew", optional="s w"),
    match_words("lat latitude", "lon long longitude"),
)
is_utm_zone = match_any(match_words("utm", "zone zona huso"), match_exact("utmzone, huso, fuso, fuseau"))
is_zone = match_only_words("zone zona utm epsg srid crs", optional=f"{_IDENTIFIER_WORDS} grid code")
is_plain_distance = match_exact("distance, distance m")
is_night_count = match_words("nights")
is_observation_column = match_words("observation sighting species")
is_probability_column = match_words("coverage probability")
is_effort_unit = match_words(_EFFORT_WORDS, excluded="coverage probability")
"""Applies to the unit of a name such as `Dry Pan (km)`."""


is_identifier = match_words("id serial uuid guid")
is_row_number = match_exact("no, row, row no, row id, rowid, index, unnamed 0, fid, gid, objectid, object id, s n, ")
is_label = match_any(
    is_row_number,
    is_utm_zone,
    match_exact("code, lat, latitude, lon, lng, longitude, ward, district, precinct, beat"),
    lambda title: title.words[-1:] in (("id",), ("fid",), ("objectid",)),
    match_only_words(
        "zip zipcode zip5 postcode postal plz postleitzahl cep pincode phone telephone tel mobile fax fips geoid "
        "geoid10 geoid20 tract objectid",
        optional=f"{_IDENTIFIER_WORDS} code codigo site area census contact 1",
    ),
    match_only_words(f"{_LOCATION_WORDS} street house station plot contact", _IDENTIFIER_WORDS),
    # GIS software adds these to every polygon layer.
    match_only_words("shape st starea stlength", optional="area leng length len"),
    lambda title: title.words[-1:] == ("code",),
)
"""Matches numeric columns that identify a site and are not attributes of it."""

is_key = match_words("id code codigo key no number ref uuid fid objectid abbr abbreviation", excluded="of")
is_possible_incident_id = match_words(f"{_IDENTIFIER_WORDS} case caseid incident occurrence docket", excluded="of")
is_non_incident_id = match_words(
    f"{_LOCATION_WORDS} {_OBSERVER_WORDS} patrol trip leg team track session survey transect "
    "form street device vehicle mission shift sheet page batch camera"
)

is_observer_or_comment = match_any(
    match_words(f"{_OBSERVER_WORDS} note notes comment comments remark remarks"),
    match_exact("rank, role, leader, is leader, pilot"),
)
"""Rows that differ only in the observer or a comment describe the same incident."""

is_case_detail = match_words(f"{_PARTY_WORDS} person age sex gender race ethnicity injury weapon")


def is_case_identifier(column_name: ColumnName, column_names: Iterable[ColumnName]) -> bool:
    """Return whether rows that share this column's value are one incident, even if their times or positions differ."""
    return is_case_number(column_name) or (
        bool(column_name.terms & {"report", "event"}) and any(map(is_party_column, column_names))
    )


def has_known_meaning(column_name: ColumnName) -> bool:
    """Return whether the name identifies the column's content, which excludes it as a default count or site column."""
    roles = COLUMN_ROLES.keys() - {"name", "post", "period", "street"}
    is_known = match_any(
        is_row_number, is_identifier, match_words("altitude elevation precision accuracy hdop satellites speed")
    )
    return is_known(column_name) or any(COLUMN_ROLES[role].rank_name(column_name) for role in roles)


def find_payoff_columns(column_names: list[str]) -> dict[str, list[str]]:
    """Return the names that correspond to `PAYOFF_COLUMNS`, in that order, for each attacker type.

    The other words of a name are its type, as in `attacker covered 2`. A column with no type applies to every type
    without its own. A column that a type lacks is "". The result is empty if the table has no payoff columns.
    """
    for name_set in _PAYOFF_NAME_SETS:
        roles = [set(words.split()) for words in name_set]
        columns_by_type: dict[str, dict[int, str]] = {"": {}}
        for column_name in column_names:
            tokens = ColumnName.from_text(re.sub(r"[][()]|(?<=[a-z])(?=\d)", " ", column_name)).words
            words = [_PLAYER_SYNONYMS.get(word, word) for word in tokens if word not in _PAYOFF_QUALIFIERS]
            for index, role in enumerate(roles):
                if role.issubset(words):
                    type_name = " ".join(word for word in words if word not in role)
                    columns_by_type.setdefault(type_name, {})[index] = column_name
        matches = sorted(chain.from_iterable(map(dict.items, columns_by_type.values())))
        if len(dict(matches)) == len(roles):
            if len(matches) == len(roles):  # Any other words are units.
                return {"": [column_name for _, column_name in matches]}
            shared = columns_by_type.pop("")
            types = columns_by_type if columns_by_type and len(shared) < len(roles) else {"": shared} | columns_by_type
            return {name: [(shared | own).get(index, "") for index in range(len(roles))] for name, own in types.items()}
    return {}
