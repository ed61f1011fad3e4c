// The run report: binds the data of runs to the page's elements. The plots come from the shared scripts.
const pageTitle = document.title;
const actionColors = new Map();
let runs = [];
let chartAxes = [];
let headlineMetric;
let regretMetric;
let nonMyopicRuns;

const hasHindsight = (run) => run.summary.hindsight_reward !== null;
const isFollowerKnown = (run) => run.summary.informed_regret !== null;
const hasOptimum = (run) => hasHindsight(run) || isFollowerKnown(run);
const hasRegret = (run) => hasOptimum(run) && !run.summary.regret_withheld;
const isMisfit = (run) => run.frames.at(-1).fits === false;
const getOptimumTitle = (isKnown) => (isKnown ? "best against this follower" : "best in hindsight");
const getSelectedRun = () => runs[getElement("run").selectedIndex];
const getRunStyle = (run) => getLineStyle(runs.indexOf(run));
// Sorted, so that a model has the same color in every run.
const getModelNames = (run) => [...new Set(run.frames.flatMap((frame) => Object.keys(frame.models ?? {})))].sort();
const setContent = (id, ...children) => setChildren(getElement(id), children);

// Returns `isVisible`.
function toggleElement(id, isVisible) {
  getElement(id).hidden = !isVisible;
  return isVisible;
}

// A column for `key` of each row's `summary`.
const createColumn = (key, formatValue, title = key.replace("_", " ")) => ({
  title,
  className: key === headlineMetric ? "number headline-metric" : "number",
  renderCell: (row) => [
    row.summary[key] === null ? "–" : formatValue(row.summary[key]),
    key === "average_regret" && nonMyopicRuns.includes(row) && "*",
  ],
});
const createJournalCell = (run) => [createLineSwatch(getRunStyle(run)), isolateText(run.label)];

function createSummaryRows() {
  const formatLearner = ({ summary }) => summary.learner + (summary.finished ? "" : " (unfinished)");
  const formatFollower = ({ summary }) => (summary.by_follower ? "several" : (summary.against ?? "unknown"));
  const metrics = new Set([headlineMetric, "average_reward"]);
  if (runs.some(isFollowerKnown)) metrics.add("informed_regret");
  if (runs.some(hasHindsight)) metrics.add("average_regret");
  if (runs.some((run) => run.summary.follower_payoff !== null)) metrics.add("follower_payoff");
  const columns = [
    { title: "journal", renderCell: createJournalCell },
    { title: "learner", renderCell: (run) => isolateText(formatLearner(run)) },
    { title: "follower", renderCell: (run) => isolateText(formatFollower(run)) },
    ...[...metrics].map((key) => createColumn(key, formatNumber)),
    ...["episodes", "mistakes", "contradictions"].map((key) => createColumn(key, formatCount)),
    runs.some((run) => run.summary.missed) && createColumn("missed", formatCount, "missed steps"),
    createColumn("planning_seconds", formatDuration, "planning"),
  ];
  return createTableRows(runs, columns.filter(Boolean));
}

// Splits the summary of each run in which followers were swapped.
function renderFollowerTable() {
  const rows = runs.flatMap((run) =>
    Object.entries(run.summary.by_follower ?? {}).map(([name, summary]) => ({ run, name, summary })),
  );
  const createColumns = (keys, formatValue) =>
    keys.filter((key) => rows.some((row) => row.summary[key] !== null)).map((key) => createColumn(key, formatValue));
  const columns = [
    { title: "journal", renderCell: (row) => createJournalCell(row.run) },
    { title: "follower", renderCell: (row) => isolateText(row.name) },
    ...createColumns(["average_reward", "informed_regret", "average_regret", "follower_payoff"], formatNumber),
    ...createColumns(["steps", "mistakes", "contradictions", "missed"], formatCount),
  ];
  toggleElement("followers-section", rows.length > 0);
  setContent("followers", createTableRows(rows, columns));
}

function describeFork({ label, parent }) {
  const parentLabel = runs.find((run) => run.run_id === parent.run)?.label ?? parent.path;
  const stepCount = formatCount(parent.steps);
  return createHtml("p", {}, isolateText(label), " parts from ", isolateText(parentLabel), ` after step ${stepCount}.`);
}

// A misfit invalidates what was learned, so it is shown above the summary table.
function renderConclusions() {
  setContent("misfit");
  setContent("conclusions");
  toggleElement("misfit", false);
  for (const run of runs.filter(({ has_own_belief }) => has_own_belief)) {
    const { conclusion } = run.frames.at(-1);
    const suffix = runs.length > 1 && [" in ", isolateText(run.label)];
    const createParagraph = (prefix, text) => createHtml("p", {}, createHtml("b", {}, prefix, suffix, ": "), text);
    if (isMisfit(run)) {
      getElement("misfit").append(createParagraph("Take care", conclusion ?? "no model fits."));
      toggleElement("misfit", true);
    } else if (conclusion) {
      getElement("conclusions").append(createParagraph("What the learner concluded", conclusion));
    }
  }
}

function renderSummary() {
  const gameNames = [...new Set(runs.map((run) => run.summary.game))];
  document.title = `${gameNames.join(", ")} · ${pageTitle}`;
  setContent("title", joinWithCommas(gameNames.map(isolateText)));
  setContent("headline", createSummaryRows());
  setContent("forks", runs.filter((run) => run.parent).map(describeFork));
  renderFollowerTable();
  renderConclusions();
  setContent("regret-definition", [...new Set(runs.map((run) => run.regret_definition))].join(" "));
  toggleElement("missed-note", runs.some((run) => run.summary.missed));

  const nonMyopicCounts = nonMyopicRuns.map(({ non_myopic_count, summary, label }) => [
    `${formatCount(non_myopic_count)} of ${formatCount(summary.steps - summary.missed)} steps`,
    runs.length > 1 && [" of ", isolateText(label)],
  ]);
  toggleElement("non-myopic-note", nonMyopicRuns.length > 0);
  setContent("non-myopic-counts", joinWithCommas(nonMyopicCounts));

  const unscoredLabels = runs.filter((run) => !hasOptimum(run)).map((run) => isolateText(run.label));
  toggleElement("no-theta", unscoredLabels.length > 0);
  setContent("unscored", joinWithCommas(unscoredLabels));
}

function renderChartCaptions() {
  toggleElement("sampling-note", runs.some((run) => run.has_sampled_events));
  const position = headlineMetric === "informed_regret" ? "beforebegin" : "afterend";
  getElement("reward-section").insertAdjacentElement(position, getElement("regret-section"));
  if (regretMetric === "informed_regret") {
    setContent("regret-title", "Informed regret");
    setContent("regret-caption", "The average so far, against a leader who knew the follower from the start. Perfect play scores 0.");
  } else {
    const condition = " if the follower always gives its best response. This one did not: see * above";
    setContent("regret-title", "Average regret");
    setContent("regret-caption", "Against the best policy in hindsight, whose regret is 0", nonMyopicRuns.length > 0 && condition, ".");
  }
}

function renderCharts() {
  const selectedRun = getSelectedRun();
  const getTitle = (id) => getElement(id).previousElementSibling.textContent;
  const getPoints = (run, key) =>
    run.frames.filter((frame) => frame.seq && (frame[key] ?? null) !== null).map((frame) => [frame.seq, frame[key]]);

  function drawMetric(id, key, plottedRuns, { hasEvents = false, ...options }) {
    const series = plottedRuns.map((run) => ({
      label: run.label,
      style: getRunStyle(run),
      points: getPoints(run, key),
      forkStep: run.parent?.steps,
      events: hasEvents ? run.events : {},
    }));
    const stepCount = Math.max(...runs.map((run) => run.summary.steps));
    return drawLineChart(getElement(id), series, { title: getTitle(id), stepCount, ...options });
  }

  const scoredRuns = runs.filter(hasRegret);
  const runsWithBelief = runs.filter((run) => run.frames[0].theta && !isMisfit(run));
  const modelNames = isMisfit(selectedRun) ? [] : getModelNames(selectedRun);
  // A chart's width depends on which sections are visible, so visibility is set first.
  const showsRegret = toggleElement("regret-section", scoredRuns.length > 0);
  const showsSpread = toggleElement("spread-section", runsWithBelief.length > 0);
  const showsModels = toggleElement("models-section", modelNames.length > 0);
  const reference = {
    label: "the best policy against a myopic follower",
    values: [...new Set(runs.filter(hasHindsight).map((run) => run.summary.hindsight_reward))],
  };
  const durationOptions = { isLogarithmic: true, formatValue: formatDuration };
  const angleOptions = { isLogarithmic: true, formatValue: (degrees) => `${formatNumber(degrees)}°` };
  const modelOptions = { title: getTitle("models"), stepCount: selectedRun.summary.steps };
  chartAxes = [
    drawMetric("reward", "average_reward", runs, { reference, hasEvents: true }),
    drawMetric("planning", "planning", runs, durationOptions),
    drawMetric("response", "response", runs, durationOptions),
    showsRegret && drawMetric("regret", regretMetric, scoredRuns, { includesZero: true, hasEvents: true }),
    showsSpread && drawMetric("spread", "spread", runsWithBelief, angleOptions),
    showsModels && drawStackedAreaChart(getElement("models"), modelNames, getPoints(selectedRun, "models"), modelOptions),
  ].filter(Boolean);
}

function describeStep(frame) {
  if (frame.seq === 0) return "Before the first step.";
  const actionLabels = getStrategySegments(frame.strategy).map(({ label }) => label);
  const outcome = [
    ["the follower (", joinWithCommas([frame.follower, frame.follower_type].filter(Boolean).map(isolateText)), ") chose ", isolateText(frame.response_name)],
    frame.mistake && " (unexpected)",
    frame.contradiction && " (a contradiction)",
    [". Drew ", isolateText(frame.leader_action_name), `, for a reward of ${formatNumber(frame.reward)}.`],
  ];
  return [
    [`Episode ${frame.episode}, `, isolateText(frame.state), ": "],
    !frame.coverage && ["committed to ", joinWithCommas(actionLabels), "; "],
    frame.missed ? "no response came in time, so the step is not scored." : outcome,
  ];
}

function createCoverageFigures(run, frame, optimalCoverage, maxCoverage) {
  const { layout, count } = run.sites;
  const coverage = decodeCoverage(frame.coverage);
  const createFigure = (plot, caption) =>
    createHtml("figure", {}, plot, createHtml("figcaption", { class: "muted" }, caption));
  if (!layout) {
    const caption = `All ${formatCount(count)} sites, by their ${optimalCoverage ? "best " : ""}coverage`;
    return createFigure(createCoverageProfile(coverage, optimalCoverage, maxCoverage), caption);
  }
  return [
    createFigure(createCoverageMap(layout, coverage, maxCoverage, frame.attacked_site), "committed"),
    optimalCoverage && createFigure(createCoverageMap(layout, optimalCoverage, maxCoverage, null), getOptimumTitle(frame.is_follower_known)),
  ];
}

function renderCoverage(run, selectedFrame) {
  // Step 0 has no commitment. It displays that of step 1, which avoids a layout shift.
  const frame = selectedFrame.seq ? selectedFrame : run.frames[1];
  if (!toggleElement("coverage-section", Boolean(run.sites && frame))) return;
  const optimum = run.sites.optimal_coverages[frame.optimum_index];
  const maxCoverage = Math.max(frame.coverage.max, optimum?.max ?? 0) || 1;
  setContent(
    "overlap",
    [`At step ${formatCount(frame.seq)}, in `, isolateText(frame.state)],
    optimum ? `, ${formatPercent(frame.overlap)} of the effort is where the ${getOptimumTitle(frame.is_follower_known)} puts it.` : ".",
  );
  setContent("coverage-figures", createCoverageFigures(run, frame, optimum && decodeCoverage(optimum), maxCoverage));
  setContent("top-sites", createCoverageBars(frame.top_sites, maxCoverage, frame.attacked_site));
  setContent(
    "coverage-caption",
    `Blue: the chance of a patrol, up to ${formatPercent(maxCoverage)}. `,
    optimum && "Black: the best chance. ",
    "Orange: the site that was attacked. The bars are for the most patrolled sites.",
    nonMyopicRuns.includes(run) && !isFollowerKnown(run) && " The best in hindsight need not be the best against this follower: see * above.",
  );
}

function renderBelief(run, frame) {
  setContent("models-title", run.has_types ? "The estimated share of each type" : "How likely each kind of follower is");
  setContent(
    "models-caption",
    frame.models
      ? createModelLegend(getModelNames(run), frame.models, frame.model_descriptions)
      : frame.conclusion && `At step ${formatCount(frame.seq)}: ${frame.conclusion}`,
  );
  const showsIntervals = toggleElement("ranges-section", Boolean(frame.theta) && !isMisfit(run));
  const showsSphere = toggleElement("sphere-section", showsIntervals && Boolean(frame.normals ?? frame.samples));
  if (!showsIntervals) return;
  const { feature_names: featureNames, feature_count: featureCount } = run;
  const options = { featureNames, trueTheta: frame.true_theta, color: getRunStyle(run).stroke };
  const markerLegend = ["○ the estimate.", frame.true_theta && ` ◆ ${run.theta_label}.`];
  setContent("ranges", createIntervalPlot(frame, options));
  setContent(
    "ranges-caption",
    `Each feature's weight in a unit θ, from −1 to 1. Bar: its ${frame.models ? "90% " : ""}range. `,
    markerLegend,
    !run.has_own_belief && " This learner keeps no belief, so these are the weights that its observations leave possible.",
    featureNames.length < featureCount && ` The first ${featureNames.length} of ${featureCount} features are shown.`,
  );
  if (!showsSphere) return;
  setContent("sphere", createSpherePlot(frame, { ...options, viewDirection: run.frames.at(-1).theta }));
  setContent(
    "sphere-caption",
    frame.normals ? "Shaded: the version space, or the directions that fit the responses" : "Dots: draws from the learner's belief",
    featureCount === 3 && ", on the half of the sphere that faces you",
    [". ", markerLegend],
  );
}

function renderPolicy(run) {
  const stateNoun = run.sites ? "period" : "state";
  const createStrategyColumn = (title, key) => ({
    title,
    className: "strategy",
    renderCell: (row) => createStrategyBar(row[key], actionColors),
  });
  const columns = [
    { title: stateNoun, renderCell: (row) => isolateText(row.state) },
    createStrategyColumn(run.is_policy_planned ? "commitment" : "last commitment", "strategy"),
    hasOptimum(run) && createStrategyColumn(getOptimumTitle(isFollowerKnown(run)), "optimal_strategy"),
    { title: "response", renderCell: (row) => isolateText(row.missed ? "none" : (row.response_name ?? "–")) },
    { title: "episode", renderCell: (row) => (row.episode ? formatCount(row.episode) : "–") },
  ];
  setContent("policy", createTableRows(run.policy, columns.filter(Boolean)));
  const unplannedTitle = run.summary.finished ? "The final policy" : "The latest policy";
  setContent("policy-title", run.is_policy_planned ? `The policy of episode ${run.frames.at(-1).episode}` : unplannedTitle);
  setContent(
    "policy-caption",
    run.is_policy_planned
      ? `The commitment in each ${stateNoun}, and the last response to it `
      : `The last commitment in each ${stateNoun} that was visited `,
    `(${formatCount(run.policy.length)} shown, of ${formatCount(run.state_count)} in the game).`,
  );
}

// `redrawsCharts` is for a new run or a new viewport width. Otherwise only the charts' cursors move.
function renderStep(redrawsCharts) {
  const run = getSelectedRun();
  const frame = run.frames[getElement("slider").value];
  const position = `step ${formatCount(frame.seq)} of ${formatCount(run.summary.steps)}`;
  getElement("slider").setAttribute("aria-valuetext", position);
  setContent("position", position);
  setContent("step-description", describeStep(frame));
  renderCoverage(run, frame);
  renderBelief(run, frame);
  if (redrawsCharts) renderCharts();
  for (const axes of chartAxes) axes.moveCursor(frame.seq);
}

// With `keepsStep`, a slider that the user has moved back stays where it is.
function renderRun(keepsStep) {
  const run = getSelectedRun();
  const slider = getElement("slider");
  const isAtEnd = slider.value === slider.max;
  slider.max = run.frames.length - 1;
  if (isAtEnd || !keepsStep) slider.value = slider.max;
  for (const id of ["planning", "response"]) {
    const [median, percentile99, max] = run.duration_quantiles[id].map(formatDuration);
    const subject = runs.length > 1 ? ["A step of ", isolateText(run.label)] : "A step";
    setContent(`${id}-caption`, median && [subject, `: median ${median}, 99th percentile ${percentile99}, longest ${max}.`]);
  }
  renderPolicy(run);
  renderStep(true);
}

function renderReport(newRuns) {
  const isUpdate = runs.length > 0;
  runs = newRuns;
  const strategies = runs.flatMap((run) => run.policy).flatMap((row) => [row.strategy, row.optimal_strategy ?? row.strategy]);
  assignActionColors(actionColors, strategies);
  // Runs are compared on one metric. It is a regret only if every run's follower is known.
  headlineMetric = runs.every(isFollowerKnown) ? "informed_regret" : "average_reward";
  regretMetric = runs.filter(hasRegret).every(isFollowerKnown) ? "informed_regret" : "average_regret";
  nonMyopicRuns = regretMetric === "average_regret" ? runs.filter((run) => hasRegret(run) && run.non_myopic_count) : [];
  toggleElement("content", true);
  setContent("run", runs.map((run) => createHtml("option", {}, run.label)));
  toggleElement("run", runs.length > 1);
  renderSummary();
  renderChartCaptions();
  renderRun(isUpdate);
}

getElement("slider").addEventListener("input", () => renderStep(false));
getElement("run").addEventListener("change", () => renderRun(false));
addEventListener("resize", () => runs.length > 0 && renderStep(true));
