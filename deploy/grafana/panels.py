"""Grafana's dashboard JSON. Everything is grey unless it is abnormal, and colour never stands alone."""

SOURCE = {"type": "prometheus", "uid": "${datasource}"}
GREY, BLUE, AMBER, RED = "#8e8e8e", "#6e8fb3", "orange", "red"
UNKNOWN = -1
LOOP_LINK = "/d/imcd-loop?var-instance=${__data.fields.instance}&var-loop=${__data.fields.loop}"


def _panel(kind, title, size, queries, defaults, options, about="", instant=False, overrides=()):
    targets = [
        {"refId": chr(65 + at), "expr": expr, "legendFormat": name, "instant": instant, "range": not instant}
        for at, (name, expr) in enumerate(queries.items())
    ]
    return {
        "type": kind,
        "title": title,
        "description": about,
        "gridPos": dict(zip("wh", size, strict=True)),
        "datasource": SOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": list(overrides)},
        "options": options,
    }


def _override(name, properties):
    listed = [{"id": key, "value": value} for key, value in properties.items()]
    return {"matcher": {"id": "byName", "options": name}, "properties": listed}


def _words(words):
    options = {str(value): {"text": text, "color": colour} for value, (text, colour) in words.items()}
    return [{"type": "value", "options": options}] if options else []


def stat(title, expr, about="", *, width=4, unit="none", alarm=None, words=None, label=None):
    """`alarm` is the colour from 1 up. `words` gives values a text and a colour. `label` is shown instead."""
    steps = [{"color": GREY, "value": None}, *([{"color": alarm, "value": 1}] if alarm else [])]
    defaults = {
        "unit": unit,
        "noValue": "no data",
        "color": {"mode": "thresholds"},
        "thresholds": {"mode": "absolute", "steps": steps},
        "mappings": _words(words or {}),
    }
    options = {
        "reduceOptions": {"calcs": ["last"]},
        "graphMode": "none",
        "colorMode": "value",
        "textMode": "name" if label else "value",
    }
    return _panel("stat", title, (width, 3), {label or title: expr}, defaults, options, about, instant=True)


def trend(title, queries, about="", *, width=12, unit="none", styles=None):
    """`styles` gives series a colour, and a line that is solid or dash."""
    defaults = {
        "unit": unit,
        "color": {"mode": "shades", "fixedColor": BLUE},
        "custom": {"lineWidth": 2, "showPoints": "never", "spanNulls": False},
    }
    overrides = [
        _override(
            name, {"color": {"mode": "fixed", "fixedColor": colour}, "custom.lineStyle": {"fill": line}}
        )
        for name, (colour, line) in (styles or {}).items()
    ]
    options = {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": ["last"]},
        "tooltip": {"mode": "multi"},
    }
    return _panel("timeseries", title, (width, 8), queries, defaults, options, about, overrides=overrides)


def timeline(title, queries, words, about="", *, width=12):
    defaults = {"color": {"mode": "fixed", "fixedColor": GREY}, "mappings": _words(words)}
    options = {"mergeValues": True, "showValue": "auto", "legend": {"showLegend": False}}
    return _panel("state-timeline", title, (width, 5), queries, defaults, options, about)


def table(title, expr, about="", *, value=None, width=8, unit="none"):
    """A row for each series, the largest first. `value` heads the value's column, hidden if there is none."""
    link = {"title": "Open the loop", "url": LOOP_LINK + "&${datasource:queryparam}&${__url_time_range}"}
    options = {"showHeader": True, "sortBy": [{"displayName": value or "loop", "desc": bool(value)}]}
    defaults, overrides = {"noValue": "-"}, [_override("loop", {"links": [link]})]
    if value:
        overrides.append(_override(value, {"unit": unit}))
    panel = _panel("table", title, (width, 9), {"": expr}, defaults, options, about, True, overrides)
    panel["targets"][0]["format"] = "table"
    hidden = ["Time", "__name__", "job", "alertstate", *([] if value else ["Value"])]
    columns = {
        "excludeByName": dict.fromkeys(hidden, True),
        "indexByName": {"loop": 0},
        "renameByName": {"Value": value or ""},
    }
    return panel | {"transformations": [{"id": "organize", "options": columns}]}


def variable(name, series, many=False):
    """One of a label's values, or any number of them."""
    chosen = {"allValue": ".+", "current": {"text": "All", "value": "$__all"}} if many else {}
    return {
        "type": "query",
        "name": name,
        "datasource": SOURCE,
        "query": f"label_values({series}, {name})",
        "refresh": 2,
        "sort": 1,
        "multi": many,
        "includeAll": many,
    } | chosen


def mark(name, expr, text):
    return {
        "name": name,
        "datasource": SOURCE,
        "enable": True,
        "iconColor": BLUE,
        "expr": expr,
        "step": "5s",
        "titleFormat": text,
    }


def dashboard(name, title, variables, panels, marks=(), refresh="10s"):
    """The panels fill the 24 columns from left to right."""
    x = y = height = 0
    for number, panel in enumerate(panels, 1):
        place = panel["gridPos"]
        if x + place["w"] > 24:
            x, y, height = 0, y + height, 0
        panel["id"] = number
        place.update(x=x, y=y)
        x, height = x + place["w"], max(height, place["h"])
    source = {"type": "datasource", "name": "datasource", "query": "prometheus"}
    return {
        "uid": f"imcd-{name}",
        "title": f"imcd: {title}",
        "tags": ["imcd"],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "time": {"from": "now-30m", "to": "now"},
        "refresh": refresh,
        "links": [{"type": "dashboards", "title": "imcd", "tags": ["imcd"], "keepTime": True}],
        "templating": {"list": [source, *variables]},
        "annotations": {"list": list(marks)},
        "panels": panels,
    }
