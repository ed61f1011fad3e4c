// Renders a large number of choices as a sortable, searchable and paginated table.
import { markChoiceButton } from "./choices.js";
import { createBar, createElement, createLabeledValue, createName, getElement, replaceKeepingFocus } from "./dom.js";
import { formatInteger, formatPercent, formatSigned } from "./numbers.js";

const MAX_UNPAGINATED_ROW_COUNT = 30;
const PAGE_SIZE = 15;
const collator = new Intl.Collator("en", { numeric: true });

let turn = null;
let userSortOrder = null; // { columnIndex, direction }, once the user has clicked a column header
let pageCount = 1;
let visibleChoices = [];

const createNumericColumn = (title, className, getValue, createCell) => ({
  title,
  className,
  createCell,
  compareChoices: (first, second) => getValue(first) - getValue(second),
  initialDirection: -1,
});

// Each cell repeats the title, which the stylesheet shows only on narrow screens.
const createFeatureColumn = (title, className, getValue, formatValue) =>
  createNumericColumn(title, className, getValue, (choice) =>
    createElement("span", "", createName(title), formatValue(getValue(choice))),
  );

function buildColumns() {
  const nameColumn = {
    title: turn.hasSites ? "Site" : "Choice",
    compareChoices: (first, second) => collator.compare(first.name, second.name),
    initialDirection: 1,
  };
  const coverageColumn = createNumericColumn(
    "Patrolled",
    "coverage-column",
    (choice) => choice.coverage,
    (choice) => createLabeledValue(createBar(choice.coverage, "coverage"), formatPercent(choice.coverage)),
  );
  const expectedColumn = createNumericColumn(
    "Expected",
    "expected",
    (choice) => choice.payoff,
    (choice) => createElement("span", "value", turn.formatExpected(choice.payoff)),
  );
  const stakeColumns = ["If not caught", "If caught"].map((title, index) =>
    createFeatureColumn(title, "feature payoff", (choice) => choice.stakes[index], formatSigned),
  );
  const payoffColumns = turn.formatExpected ? [expectedColumn] : turn.hasStakes ? stakeColumns : [];
  const featureColumns = turn.features
    .slice(0, turn.maxFeatureCount)
    .map(({ label, index }) =>
      createFeatureColumn(label, "feature", (choice) => choice.featureValues[index], turn.formatFeature),
    );
  return [nameColumn, ...(turn.hasSites ? [coverageColumn] : []), ...payoffColumns, ...featureColumns];
}

// An unpaginated list keeps the game's order. A paginated one is sorted by expected payoff, or else by coverage.
function getDefaultSortOrder(columns) {
  if (turn.choices.length <= MAX_UNPAGINATED_ROW_COUNT) return null;
  const columnIndex = columns.findLastIndex(({ className }) => ["expected", "coverage-column"].includes(className));
  return columnIndex < 0 ? null : { columnIndex, direction: -1 };
}

function createHeaderCell({ title, className = "", initialDirection }, columnIndex, sortOrder) {
  const direction = sortOrder?.columnIndex === columnIndex ? sortOrder.direction : 0;
  const button = createElement("button", "", createName(title), ["\u00a0▾", "", "\u00a0▴"][direction + 1]);
  button.onclick = () => {
    userSortOrder = { columnIndex, direction: -direction || initialDirection };
    renderList(turn);
  };
  const cell = createElement("th", className, button);
  cell.setAttribute("aria-sort", ["descending", "none", "ascending"][direction + 1]);
  return cell;
}

function createRow(choice, rowIndex, [, ...numericColumns]) {
  const shortcut = createElement("kbd", "", rowIndex < 9 ? `${rowIndex + 1}` : "");
  const button = markChoiceButton(createElement("button", "title", shortcut, createName(choice.name)), turn, choice);
  const cells = numericColumns.map(({ className, createCell }) => createElement("td", className, createCell(choice)));
  const row = createElement("tr", "", createElement("td", "", button), ...cells);
  row.onclick = () => turn.selectAction(choice.index);
  return row;
}

export function renderList(newTurn) {
  turn = newTurn;
  const columns = buildColumns();
  const sortOrder = userSortOrder ?? getDefaultSortOrder(columns);
  const searchText = getElement("search").value.trim().toLowerCase();
  const matches = turn.choices.filter((choice) => choice.name.toLowerCase().includes(searchText));
  if (sortOrder) {
    const { compareChoices } = columns[sortOrder.columnIndex];
    matches.sort((first, second) => sortOrder.direction * compareChoices(first, second));
  }
  visibleChoices = matches.length <= MAX_UNPAGINATED_ROW_COUNT ? matches : matches.slice(0, PAGE_SIZE * pageCount);

  const headerCells = columns.map((column, index) => createHeaderCell(column, index, sortOrder));
  const rows = visibleChoices.map((choice, index) => createRow(choice, index, columns));
  replaceKeepingFocus(getElement("list-head"), [createElement("tr", "", ...headerCells)]);
  replaceKeepingFocus(getElement("list-rows"), rows);
  const caption = `Grey figures are what you get ${turn.featureCaption.toLowerCase()}.`;
  const limitNote = turn.features.length > turn.maxFeatureCount ? ` The first ${turn.maxFeatureCount} are shown.` : "";
  getElement("list-legend").textContent = matches.length ? caption + limitNote : "No name has that in it.";
  getElement("show-more").hidden = rows.length === matches.length;
  getElement("show-more").textContent = `Show more (${formatInteger(rows.length)} of ${formatInteger(matches.length)})`;
}

export const getListedAction = (rowIndex) => visibleChoices[rowIndex]?.index;

getElement("show-more").onclick = () => {
  pageCount += 1;
  renderList(turn);
};
getElement("search").oninput = () => {
  pageCount = 1;
  renderList(turn);
};
getElement("search").onkeydown = (event) => {
  if (event.key !== "Enter" || visibleChoices.length !== 1) return;
  event.preventDefault(); // Otherwise this key press would also activate the newly focused confirm button.
  turn.selectAction(getListedAction(0), { focusConfirm: true });
};
