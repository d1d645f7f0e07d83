"""The kinds of Grafana panel that the dashboards use. Queries are given by their legends."""

from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

SOURCE = options.DataSourceRef(type_val="prometheus", uid="prometheus")


def _describe(panel, title, explanation, unit, queries, *, instant=False):
    for ref_id, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(ref_id).expr(expression).legend_format(legend)
        panel.with_target((query.instant() if instant else query.range()).datasource(SOURCE))
    return panel.title(title).description(explanation).unit(unit).datasource(SOURCE)


def figure(title, explanation, unit, expression, *, signed=False):
    """One number. A signed one is red below zero and green above."""
    steps = [model.Threshold(color="red" if signed else "text")]
    if signed:
        steps.append(model.Threshold(value=0, color="green"))
    return (
        _describe(stat.Panel(), title, explanation, unit, {title: expression}, instant=True)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .graph_mode(options.BigValueGraphMode.NONE)
        .no_value("–")
        .span(4)
        .height(4)
    )


def chart(title, explanation, unit, queries, *, stacked=False, steps=False, span=12):
    legend = common.VizLegendOptions().show_legend(True)
    legend.display_mode(options.LegendDisplayMode.LIST).placement(options.LegendPlacement.BOTTOM)
    panel = (
        _describe(timeseries.Panel(), title, explanation, unit, queries)
        .legend(legend)
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
        .show_points(options.VisibilityMode.NEVER)
        .line_width(2)
        .fill_opacity(40 if stacked else 0)
        .axis_soft_min(0)
        .span(span)
        .height(8)
    )
    if stacked:
        panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL).group("A"))
    if steps:
        panel.line_interpolation(options.LineInterpolation.STEP_AFTER)
    return panel


def board(uid, title, panels):
    resized = "sum(increase(ebbcache_resizes_total[$__rate_interval])) > 0"
    resizes = dashboard.AnnotationQuery().name("Resizes").datasource(SOURCE).expr(resized)
    others = dashboard.DashboardLink("Dashboards").type(model.DashboardLinkType.DASHBOARDS)
    built = (
        dashboard.Dashboard(title)
        .uid(uid)
        .tags(["ebbcache"])
        .time("now-15m", "now")
        .refresh("5s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .annotation(resizes.enable(True).icon_color("purple"))
        .link(others.tags(["ebbcache"]).keep_time(True))
    )
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number))
    result = built.build()
    # The SDK's default would fold these into a menu.
    result.links[0].placement = result.annotations.list_val[0].placement = None
    return result
