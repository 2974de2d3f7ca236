"""The page's style sheet, for wide screens, narrow ones and paper."""

STYLE = """
:root { color-scheme: only light; --ink: #222; --soft: #5c6470; --line: #d9dde3; --tint: #f4f6f9;
  --blue: #1f5fa8; --red: #b3261e; --green: #1d6b3a; }
* { box-sizing: border-box; }
body { max-width: 60rem; margin: 0 auto; padding: 2rem 1.5rem; color: var(--ink); background: #fff;
  font: 15px/1.5 system-ui, "Segoe UI", Roboto, Helvetica, Arial, sans-serif;
  overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.8rem; line-height: 1.2; }
h2 { margin: 2.4rem 0 .7rem; padding-bottom: .2rem; border-bottom: 2px solid var(--ink);
  font-size: 1.25rem; }
h3 { margin: 1.4rem 0 .4rem; font-size: 1rem; }
h2, h3 { break-after: avoid; }
p, ul, dl { margin: .5rem 0; }
ul { padding-left: 1.2rem; }
bdi { white-space: pre-wrap; }
code { font: .87em ui-monospace, Consolas, "Liberation Mono", monospace; }
header p, footer, .note, figcaption, dt { color: var(--soft); }
footer, .note, figcaption, .legend { font-size: .82rem; }
footer { margin-top: 2.5rem; padding-top: .5rem; border-top: 1px solid var(--line); }
nav { display: flex; flex-wrap: wrap; gap: .1rem 1rem; margin-top: .8rem; font-size: .87rem; }
a { color: var(--blue); }
.bad { color: var(--red); }

.verdict { margin: 1.3rem 0 1rem; padding: .7rem 1rem; border-left: 4px solid var(--green);
  background: #f0f7f2; }
.verdict.attention { border-color: #c77700; background: #fdf6e9; }
.verdict.failed { border-color: var(--red); background: #fcf0ef; }
.verdict p, .verdict ul { margin: .2rem 0; }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)); gap: .7rem; }
.tiles div { padding: .6rem .8rem; border: 1px solid var(--line); border-radius: 4px; }
.tiles span { display: block; color: var(--soft); font-size: .8rem; line-height: 1.35; }
.tiles b { display: block; font-size: 1.45rem; line-height: 1.4; }

dl { display: grid; grid-template-columns: 9rem minmax(0, 1fr); gap: .25rem 1rem; }
dd { margin: 0; }
.scroll { margin: .7rem 0; overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: .87rem;
  font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; border-bottom: 1px solid var(--line); text-align: left;
  vertical-align: top; }
thead th { background: var(--tint); vertical-align: bottom; line-height: 1.25; }
th { font-weight: 600; }
tbody th { font-weight: 500; }
.numbers td, .numbers thead th + th { text-align: right; }
.numbers td { white-space: nowrap; }
.numbers tbody th { min-width: 6.5rem; }
td small { color: var(--soft); font-size: .9em; }

figure { margin: 1.1rem 0; }
figure, tr, .short, .verdict, .tiles { break-inside: avoid; }
.panels { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: .6rem 1.6rem; }
figcaption { max-width: 44rem; margin: .2rem auto 0; text-align: center; }
.picture { display: block; width: 100%; margin: 0 auto; overflow: visible;
  stroke-linejoin: round; }
svg text { font-family: inherit !important; white-space: pre; }
.legend { display: flex; flex-wrap: wrap; justify-content: center; gap: 0 1.1rem; padding: 0;
  list-style: none; }
.legend li { min-width: 0; }
.swatch { width: 22px; height: 8px; }
.swatch, .marker { margin-right: .35rem; }

@media screen and (max-width: 40rem) {
  body { padding: 1.2rem .9rem; }
  h1 { font-size: 1.45rem; }
  .panels, dl { grid-template-columns: minmax(0, 1fr); }
  dl { gap: 0; }
  dd { margin-bottom: .4rem; }
  th, td { padding: .3rem .4rem; }
  .words thead { display: none; }
  .words, .words tbody, .words tr, .words th, .words td { display: block; }
  .words tr { padding: .4rem 0; border-bottom: 1px solid var(--line); }
  .words tbody th, .words td { padding: 0; border: 0; }
  .words tbody th { font-weight: 700; }
  .words td::before { content: attr(data-head) ": "; color: var(--soft); }
  .scroll { background: linear-gradient(to left, #fff 40%, #fff0) right / 3rem 100% no-repeat local,
    linear-gradient(to left, #0003, #0000) right / .8rem 100% no-repeat scroll; }
}
@page { margin: 16mm; }
@media print {
  html { font-size: 12px; }
  body { max-width: none; padding: 0; font-size: 1rem; print-color-adjust: exact; }
  nav { display: none; }
  a { color: inherit; text-decoration: none; }
  .scroll { overflow: visible; }
  .note { break-before: avoid; }
  td bdi, th bdi, code { overflow-wrap: anywhere; }
}
"""
