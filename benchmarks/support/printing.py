"""Markdown tables, as the docs hold them."""


def print_table(title, header, rows):
    print(f"### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
