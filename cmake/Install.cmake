include(CMakePackageConfigHelpers)

# The layout is the same in a prefix and in a wheel, so it does not follow GNUInstallDirs.
set(config_folder lib/cmake/torchqn)

if(TORCHQN_PYTHON)
  # The torch that a wheel was built against may have been a temporary one.
  set(torchqn_torch_hint "")
  set(origin "$<IF:$<PLATFORM_ID:Darwin>,@loader_path,$ORIGIN>")
  set_target_properties(torchqn PROPERTIES INSTALL_RPATH "${origin}/../../torch/lib")
  if(EXISTS "${torchqn_torch_root}/conda-meta")
    # From site-packages/torchqn/lib to the environment's own libraries, which have torch's OpenMP.
    set_property(TARGET torchqn APPEND PROPERTY INSTALL_RPATH "${origin}/../../../..")
  endif()
  set_target_properties(torchqn_python PROPERTIES INSTALL_RPATH "${origin}/lib;${origin}/../torch/lib")
  install(TARGETS torchqn_python LIBRARY DESTINATION .)
  # Read before the extension is loaded, which under another torch could crash.
  file(WRITE "${PROJECT_BINARY_DIR}/torch_version.txt" "${torchqn_torch_version}\n")
  install(FILES "${PROJECT_BINARY_DIR}/torch_version.txt" DESTINATION lib)
else()
  set(torchqn_torch_hint "${torchqn_torch_root}")
  set_target_properties(torchqn PROPERTIES INSTALL_RPATH "${torchqn_torch_root}/lib")
endif()

install(TARGETS torchqn EXPORT torchqnTargets LIBRARY DESTINATION lib)
install(DIRECTORY include/torchqn DESTINATION include)
install(EXPORT torchqnTargets NAMESPACE torchqn:: DESTINATION ${config_folder})

configure_package_config_file(cmake/torchqnConfig.cmake.in torchqnConfig.cmake
                              INSTALL_DESTINATION ${config_folder})
write_basic_package_version_file(torchqnConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES "${PROJECT_BINARY_DIR}/torchqnConfig.cmake"
              "${PROJECT_BINARY_DIR}/torchqnConfigVersion.cmake" cmake/LibTorch.cmake
        DESTINATION ${config_folder})
