//! The manual's links lead somewhere, and each of its pages can be reached.

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

use crate::support::repository;

fn pages_in(folder: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn relative_links(page: &Path) -> Vec<String> {
    let (code, link) = (Regex::new("`[^`\n]*`").unwrap(), Regex::new(r"\]\(([^)]+)\)").unwrap());
    let text = code.replace_all(&prose(page), "").into_owned();
    link.captures_iter(&text).map(|found| found[1].to_owned()).filter(|target| !target.contains("://")).collect()
}

fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_has_its_file_and_its_heading() {
    let (mut broken, mut count) = (Vec::new(), 0);
    for page in ["", "docs", "docs/language"].into_iter().flat_map(pages_in) {
        for link in relative_links(&page) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !anchors(&target).iter().any(|it| it == anchor) {
                broken.push(format!("{}: {link}", page.display()));
            }
            count += 1;
        }
    }
    assert!(broken.is_empty() && count > 100, "of {count} links, these are broken: {broken:#?}");
}

#[test]
fn every_page_is_in_its_table_of_contents() {
    for (contents, folder) in [("README.md", "docs"), ("docs/language/README.md", "docs/language")] {
        let contents = PathBuf::from(repository(contents));
        let listed = Vec::from_iter(relative_links(&contents).iter().map(|link| contents.with_file_name(link)));
        let mut unlisted = pages_in(folder);
        unlisted.retain(|page| *page != contents && !listed.contains(page));
        assert!(unlisted.is_empty(), "{} lacks {unlisted:?}", contents.display());
    }
}
