//! Every example in the language reference runs.

use espial::Engine;

use crate::support::{assert_all_pass, files_in};

fn blocks(tag: &str) -> Vec<String> {
    let pages = files_in("docs/language", "md").into_iter().map(|page| std::fs::read_to_string(page).unwrap());
    let of_page = |page: String| {
        page.split(&format!("```{tag}\n"))
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    pages.flat_map(of_page).collect()
}

#[test]
fn scenarios_pass() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("docs.scenario");
    std::fs::write(&file, blocks("scenario").concat()).unwrap();
    assert!(assert_all_pass(&[file]) > 40);
}

#[test]
fn modules_compile() {
    let modules = blocks("epl");
    assert!(!modules.is_empty());
    for module in modules {
        Engine::new(0).deploy("example", &module).unwrap_or_else(|error| panic!("{error}"));
    }
}
