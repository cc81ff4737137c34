"""Asks Prometheus what Grafana would ask for a dashboard."""

import json
import re
import time

from tests.deploy.stack import ROOT

DASHBOARDS = {
    path.stem: json.loads(path.read_text()) for path in ROOT.glob("deploy/grafana/dashboards/*.json")
}
RANGE = 1800
# For half an hour on a wide panel, with a scrape interval of 5 s.
BUILT_IN = {"__interval": "5s", "__rate_interval": "20s", "__range": f"{RANGE}s"}


def substitute(text, values):
    return re.sub(r"\$([a-z_]+)", lambda match: values[match[1]], text)


def variables(prometheus, name, **chosen):
    """Each takes its first option, or All, unless it is chosen."""
    values = dict(BUILT_IN)
    for variable in DASHBOARDS[name]["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            options = prometheus.ask(f"/label/{label}/values", **{"match[]": substitute(series, values)})
            value = chosen.get(variable["name"], options[0])
            assert value in options
            values[variable["name"]] = variable["allValue"] if variable["includeAll"] else value
    return values


def answers(prometheus, name, **chosen):
    """The series of each query, by its panel's type and title and its own letter."""
    values, dashboard = variables(prometheus, name, **chosen), DASHBOARDS[name]
    queries = {
        (panel["type"], panel["title"], target["refId"]): target
        for panel in dashboard["panels"]
        for target in panel["targets"]
    } | {("mark", mark["name"], "A"): mark for mark in dashboard["annotations"]["list"]}
    found = {}
    for key, target in queries.items():
        query, end = substitute(target["expr"], values), time.time()
        if target.get("instant"):
            found[key] = prometheus.ask("/query", query=query)["result"]
        else:
            found[key] = prometheus.ask("/query_range", query=query, start=end - RANGE, end=end, step=5)[
                "result"
            ]
        for label in re.findall(r"{{(\w+)}}", target.get("legendFormat", "")):
            assert all(label in series["metric"] for series in found[key]), key
    return found


def numbers(result):
    points = [point for series in result for point in series.get("values") or [series["value"]]]
    return [float(value) for _, value in points if value != "NaN"]


def empty(found):
    return {key for key, result in found.items() if not numbers(result)}
