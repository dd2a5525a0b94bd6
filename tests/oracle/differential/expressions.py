"""Typed expressions: those over the columns that all flat events share, and those over the richer type R."""

from .draft import Draft, rules

RULES = rules(
    n="<<1;2;2;3;3;4>>",
    digit="<<1;2;3;4;5;6;7>>",
    period="<<1 sec;2 sec;2 sec;3 sec;1500 msec;2.5 seconds;4 sec;1 sec 500 milliseconds>>",
    compare="<<!=;<;<=;>;>=;=>>",
    key="<<'x';'y';'z'>>",
    int0="<<$.v;$.v;$.v;$.g;$.id;$digit>>",
    int="""
        ($int <<+;-;*>> $int)
        ($int % <<2;3>>)
        (-$.v)
        coalesce($.v, $int)
        <<min;max>>($int, $int)
        (case when $bool then $int <<else $int ;>>end)
        (case $.k when 'x' then $int when 'y' then $int <<else $int ;>>end)
        cast($double, int)
        ($.v <<&;|;^>> $int)
        twice($int)
    """,
    double0="<<$.d;$.d;2.5>>",
    double="""
        ($double <<+;-;*>> $number)
        ($int / <<2;4>>)
        coalesce($.d, $int)
        cast($int, double)
        (case when $bool then $double else $int end)
    """,
    number0="<<$.v;$.v;$.d;$.id>>",
    number="<<$int;$int;$double;($.ts - 10000);($int * 2L)>>",
    string0="<<$.k;$.k;$key>>",
    string="""
        ($string || $string)
        coalesce($.k, 'none')
        cast($number, string)
        (case when $bool then $string else $string end)
    """,
    bool0="""
        $.v <<> 2;> 4;< 7;<= 5;>= 3;!= 4>>
        $.k <<=;!=;!=>> $key
        $.g = <<1;2>>
        $.d <<> 2;< 6.5>>
    """,
    bool="""
        $number $compare $number
        ($bool <<and;or;or>> $bool)
        (not ($bool))
        $int <<;not >>between <<2;$digit>> and <<7;$int>>
        $.v <<;not >>in <<(;[>>2:7<<);]>>
        $int <<;not >>in (1, 2, 5, <<7;null;$int>>)
        $.k <<;not >>in ('x', $string)
        $.<<k;v;d>> is <<not ;not ;>>null
        $.k is <<;not >>$string
        $string <<;not >><<like 'x%';like '_';regexp '[xy].*'>>
        $int $compare <<any;all;some>> (3, $int)
        $.v > level
        high($.v)
    """,
    rich_number0="<<v;d;ts;nums[0];nums[2];main.qty;main.cost;parts[0].qty;parts[1].cost;3;2L;1.5f;0>>",
    rich_number="""
        ($rich_number <<+;-;*;/>> $rich_number)
        ($rich_number % <<2;3L;2.5>>)
        cast($rich_number, <<int;long;double;float;short;byte>>)
        <<coalesce;min;max>>($rich_number, $rich_number)
        Math.<<abs;signum>>($rich_number)
        Math.<<floor;ceil;sqrt;rint;round;log;log10;cbrt;sin>>($double)
        Math.<<max;min;hypot>>($rich_number, $rich_number)
        s.<<length();indexOf('n');lastIndexOf('0');compareTo('link')>>
        $numbers.<<sumOf();min();max();average();countOf();firstOf();lastOf();mostFrequent();leastFrequent()>>
        $numbers.<<countOf;firstOf;lastOf>>(n => n $compare $int)
        $numbers.<<sumOf;min;max;average;minBy;maxBy>>(<<n => n % 3;(n, i) => n * i;(n, i, z) => n + z>>)
        $numbers.aggregate(0, (acc, n) => acc <<-;+;* 2 +>> n)
        $parts.<<sumOf;min;max;average>>(p => p.<<qty;cost;cost * v>>)
        $parts.<<minBy(p => p.cost);maxBy(p => p.cost);firstOf();lastOf(p => p.cost > 2)>>.qty
        $date.get('<<year;month;day;hour;minute;second;msec;week>>')
        $date.get<<Year;MonthOfYear;DayOfMonth;DayOfWeek;DayOfYear;HourOfDay;MinuteOfHour;Weekyear>>()
    """,
    rich_string0="<<s;k;tags[0];tags[1];main.sku;parts[0].sku>>",
    rich_string="""
        ($rich_string || $rich_string)
        s.<<toUpperCase();toLowerCase();trim();replace('n', 'N');replaceAll('[0-9]+', '#');concat('!')>>
        cast(<<$rich_number;ok>>, string)
        typeof(<<$rich_number;$rich_string;$rich_bool>>)
        tags.<<firstOf();lastOf();min();max();mostFrequent()>>
        tags.aggregate('', (acc, w) => acc || w)
        $date.format('<<yyyy-MM-dd HH:mm:ss.SSS;EEE d MMM yy;h:mm a;D w>>')
    """,
    rich_bool0="<<ok;$bool0>>",
    rich_bool="""
        $rich_number $compare $rich_number
        $rich_string $compare $rich_string
        ($rich_bool <<and;or>> $rich_bool)
        (not ($rich_bool))
        <<v in (nums);k in (tags);v not in (nums, 3);v > all (nums);v = any (nums)>>
        s.<<startsWith('l');endsWith('n');contains('in');isEmpty();matches('[0-9.]+');equalsIgnoreCase('LINK UP')>>
        s <<;not >><<like '%n%';like 'a!_b!%c' escape '!';regexp '(?i)link.*'>>
        $numbers.<<anyOf;allOf>>(n => n $compare $int)
        $parts.<<anyOf;allOf>>(p => p.<<sku = k;qty > 2;cost < d>>)
        $numbers.sequenceEqual($numbers)
        $date.<<before;after>>($date)
        $date.between($date, $date<<;, true, false;, false, true>>)
        instanceof($rich_number, <<int;long;double;int, double>>)
    """,
    numbers0="nums",
    numbers="""
        $numbers.<<where;takeWhile;takeWhileLast>>(<<n => n $compare $digit;(n, i) => n > i>>)
        $numbers.<<take;takeLast>>(<<0;1;2;g>>)
        $numbers.<<reverse();distinctOf();orderBy();orderByDesc();orderBy(n => n % 3);distinctOf(n => n % 2)>>
        $numbers.<<union;intersect;except>>($numbers)
        $numbers.selectFrom(n => n <<+ 1;* id>>)
        $parts.selectFrom(p => p.qty)
    """,
    parts0="parts",
    parts="""
        $parts.where(p => p.<<qty > 1;sku != k;cost < d>>)
        $parts.<<orderBy;orderByDesc;distinctOf>>(p => p.<<cost;sku>>)
        $parts.<<take(2);takeLast(1);reverse()>>
    """,
    date0="<<t;t;current_timestamp>>",
    date="""
        $date.<<plus;minus>>(<<1 day;1 month;1 year 2 months;90 min;1500;v days;2 weeks>>)
        $date.<<roundFloor;roundCeiling;roundHalf;withMax;withMin>>('<<sec;minute;hour;day;month>>')
        $date.<<set('hour', 5);set('month', 1);set('day', 31);withTime(1, 2, 3, 4);withDate(2023, 1, 28)>>
    """,
    rich="""
        <<$rich_number;$rich_number;$rich_string;$rich_bool;$rich_bool;$numbers;$date>>
        <<$rich_number;$rich_string;$rich_bool;$numbers;$parts>>
        <<$rich_number;new {a = $rich_number, k};{v, $rich_number};$parts.toMap(p => p.sku, p => p.cost)>>
    """,
    relation="""
        <<before;after>>(b<<;, 1 sec;, 1 sec, 3 sec;, -2 sec, 0 sec>>)
        <<during;includes>>(b<<;, 1 sec;, 1 sec, 2 sec;, 0 sec, 1 sec, 1 sec, 3 sec>>)
        <<overlaps;overlappedBy;coincides>>(b<<;, 1 sec;, 1 sec, 2 sec>>)
        <<meets;metBy;starts;startedBy;finishes;finishedBy>>(b<<;, 1 sec;, 2 sec>>)
    """,
)

# Each is declared in the cases that mention its name.
DECLARATIONS = {
    "level": ["create variable int level = 3", "@Priority(9) on S(g = 1) set level = v"],
    "twice": ["create expression twice { n => n * 2 }"],
    "high": ["create expression high { n => n > 4 }"],
    "ready": ["create variable boolean ready = false", "@Priority(9) on S set ready = true"],
}


def expressions(draft: Draft) -> None:
    if draft.chance(0.08):
        draft.observe(f"select {draft.columns(draft.several('a.$relation'))} from I#lastevent a, I#firstevent b")
    elif draft.chance(0.25):
        columns = draft.columns(draft.several("<<$number;$string;$bool>>"))
        draft.observe(f"select {columns} from A<<?($bool)>><<? where $bool>>")
    else:
        draft.observe(f"select {draft.columns(draft.several('$rich'))} from R<<;;;($rich_bool); where $rich_bool>>")
